"""Times the installed command."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

COMMAND = Path(sys.executable).with_name("npi-dist")
Rows = Iterator[list[str]]  # of a table, its header first


def cost(*arguments: object) -> tuple[float, float, float]:
    """The command's seconds, peak megabytes and CPU seconds. Local workers are its threads, so these include them."""
    start = time.perf_counter()
    with subprocess.Popen(
        [COMMAND, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"npi-dist {arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e6, usage.ru_utime + usage.ru_stime
