"""Sets up the virtual environments that the scripts run in. It needs nothing but Python."""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def environment(name: str, *requirements: str) -> Path:
    """The folder of programs of an environment in the checkout, made or brought up to date first."""
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("npi-dist needs Python 3.11 or later. Run this script with a newer one")
    home = ROOT / name
    programs = home / ("Scripts" if os.name == "nt" else "bin")
    recipe = [
        str(ROOT),
        *requirements,
        *((ROOT / file).read_text("utf-8") for file in ("pyproject.toml", "constraints.txt")),
    ]
    stamp = home / f"installed-{hashlib.sha256(repr(recipe).encode()).hexdigest()[:16]}"
    if not stamp.exists():
        print(f"Setting up {name}, which takes a few minutes, once", file=sys.stderr)
        if subprocess.call([sys.executable, "-m", "venv", home]):
            sys.exit("Python could not make an environment. On Debian and Ubuntu: apt-get install python3-venv")
        if subprocess.call(
            [programs / "python", "-m", "pip", "install", "--quiet", *requirements], cwd=ROOT, stdout=sys.stderr
        ):
            sys.exit("pip could not install the requirements. See its message above")
        stamp.touch()
    return programs


def project(extras: str = "") -> Path:
    """The environment with npi-dist and any of its extras, at the pinned versions."""
    return environment(".venv", "--constraint", "constraints.txt", "--editable", f".{extras}")


def run(*command: "str | Path") -> None:
    """Run a command in the checkout, and end with its exit status."""
    try:
        sys.exit(subprocess.call(command, cwd=ROOT))
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    project("[dev]")
