"""Prints the path of the latest released CPython after 3.11 on PATH or among pyenv's versions, if there is one."""

import os
import re
import subprocess
from pathlib import Path

ASK = (
    "import sys; v = sys.version_info\n"
    "if sys.implementation.name == 'cpython' and v.releaselevel == 'final' and not sys.abiflags: print(*v[:3])"
)


def version_of(program: Path) -> tuple[int, ...]:
    """Empty for one that does not run, as a shim of pyenv's may not."""
    try:
        answer = subprocess.run([program, "-c", ASK], capture_output=True, text=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return ()
    return tuple(map(int, answer.stdout.split()))


if __name__ == "__main__":
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    programs = [
        path for each in folders for path in each.glob("python3.*") if re.fullmatch(r"python3\.\d\d", path.name)
    ]
    version, latest = max(((version_of(program), program) for program in programs), default=((), None))
    if version >= (3, 12):
        print(latest)
