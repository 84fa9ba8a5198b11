"""Measures `npi-dist calibrate` on a generated history of a million contracts."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

CONTRACTS = 1_000_000


def calibration() -> Iterator[list[str]]:
    from measure import cost  # here, so that `measure` can import this module

    yield ["`calibrate`", "seconds", "MB"]
    with tempfile.TemporaryDirectory() as folder:
        history, script = Path(folder, "history.csv"), Path(__file__).parent.parent / "lease_history.py"
        subprocess.run([sys.executable, script, history, f"--contracts={CONTRACTS}"], check=True, capture_output=True)
        seconds, megabytes = cost("calibrate", history, "--as-of", "2000-12-31", "--out", Path(folder, "study"))
    yield [f"{CONTRACTS:,} contracts", f"{seconds:.1f}", f"{megabytes:.0f}"]


if __name__ == "__main__":
    from measure import print_table

    print_table(calibration())
