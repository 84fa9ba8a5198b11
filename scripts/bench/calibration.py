"""Measures `npi-dist calibrate` on a generated history of a million contracts."""

import subprocess
import sys
from pathlib import Path

from timing import Rows, cost

CONTRACTS = 1_000_000


def calibration(folder: Path) -> Rows:
    yield ["`calibrate`", "seconds", "MB"]
    history, script = folder / "history.csv", Path(__file__).parent.parent / "lease_history.py"
    subprocess.run([sys.executable, script, history, f"--contracts={CONTRACTS}"], check=True, capture_output=True)
    seconds, megabytes, _ = cost("calibrate", history, "--as-of", "2000-12-31", "--out", folder / "study")
    yield [f"{CONTRACTS:,} contracts", f"{seconds:.1f}", f"{megabytes:.0f}"]
