"""The folder that holds a store: its files, and whether it is ours to write."""

import json
import os
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from zarr.storage import LocalStore

from npi_dist.errors import InputError

METADATA = "zarr.json"
_PARTIAL = ".partial"
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


class Folder:
    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.name = os.fspath(location)
        if "://" in self.name:
            raise InputError(f"{self.name.split('://')[0]}://...: this version keeps stores on disk. Give a path")
        if not self.name or "\0" in self.name:
            raise InputError(f"{self.name!r} is not a path. Give the store's folder, such as results.zarr")
        self.path = Path(os.path.realpath(os.path.expanduser(self.name)))  # noqa: PTH111

    def zarr_store(self, *, read_only: bool = False) -> LocalStore:
        return LocalStore(self.path, read_only=read_only)

    def read(self, key: str) -> bytes:
        return (self.path / key).read_bytes()

    def has(self, key: str) -> bool:
        return (self.path / key).is_file()

    def write(self, key: str, content: bytes) -> None:
        """A reader sees the old file or the new one, never a part."""
        target = self.path / key
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f"{uuid.uuid4().hex}{_PARTIAL}")
        partial.write_bytes(content)
        partial.replace(target)

    def remove(self, key: str) -> None:
        (self.path / key).unlink(missing_ok=True)

    def root(self) -> dict[str, Any] | None:
        """The root's metadata, if this is one of our stores."""
        try:
            root = json.loads(self.read(METADATA))
            ours = {"npi_dist_version", "format_version", "job"} <= root["attributes"].keys()
        except (OSError, ValueError, TypeError, KeyError, AttributeError):
            return None
        return dict(root) if ours else None

    def check_writable(self, *, overwrite: bool, ours: Iterable[str]) -> None:
        """Refuse, unless a new store here would lose nothing but a store that we were told to replace.

        `ours` names all that a store can hold at its top.
        """
        try:
            nearest = next(path for path in (self.path, *self.path.parents) if path.exists())
            if not nearest.is_dir():
                raise InputError(f"{self.name}: {nearest} is a file. Choose another --out")
            if not os.access(nearest, os.W_OK | os.X_OK):
                raise InputError(f"{self.name}: {nearest} cannot be written to. Choose another --out")
            entries = {entry.name for entry in self.path.iterdir()} - _LITTER if nearest == self.path else set()
        except OSError as error:
            raise InputError(f"{self.name}: {error.strerror}. Choose another --out") from None
        entries = {name for name in entries if not name.endswith(_PARTIAL)}
        if not entries:
            return
        if self.root() is None:
            raise InputError(
                f"{self.name}: this folder is not an npi-dist store, so it is never replaced. Choose another --out"
            )
        if not overwrite:
            raise InputError(f"{self.name}: a store is already here. Choose another --out, or pass --overwrite")
        if foreign := sorted(entries - {METADATA, *ours}):
            cure = "Move it out, or choose another --out"
            raise InputError(f"{self.name}: the store also holds {foreign[0]}, which replacing it would lose. {cure}")

    def clear(self, names: Iterable[str]) -> None:
        for path in (self.path / name for name in names):
            if path.is_symlink() or path.is_file():
                path.unlink()
            elif path.exists():
                shutil.rmtree(path)
