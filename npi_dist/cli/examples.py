"""Copies an example job for `init`."""

import os
from pathlib import Path

from npi_dist.errors import InputError
from npi_dist.inputs.text import did_you_mean

_FOLDERS = {"npi": "consortium", "creditrisk+": "lease", "consortium": "consortium", "lease": "lease"}


def write_example(kind: str, target: Path) -> list[Path]:
    if kind not in _FOLDERS:
        raise InputError(f"KIND: {kind!r} is not an example.{did_you_mean(kind, _FOLDERS)} Use npi or creditrisk+")
    package = Path(__file__).parent.parent
    # A wheel carries the examples inside the package, and a checkout beside it.
    configs = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    sources = sorted(path for path in (configs / _FOLDERS[kind]).iterdir() if path.suffix in (".toml", ".csv"))
    for source in sources:
        if os.path.lexists(target / source.name):
            raise InputError(f"{target / source.name}: it exists, and is never replaced. Choose another folder")
    try:
        target.mkdir(parents=True, exist_ok=True)
        for source in sources:
            (target / source.name).write_bytes(source.read_bytes())
    except OSError as error:
        raise InputError(f"{target}: cannot be written ({error.strerror}). Choose another folder") from None
    return [target / source.name for source in sources]
