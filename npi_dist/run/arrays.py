"""Labelled arrays as Zarr files that xarray opens. Zarr works in memory, and we move its files in a safe order."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.buffer import cpu
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore

FLAT = {"name": "default", "separator": "."}  # chunks as files side by side, with no folder for each

_CODECS = (BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec())


class Draft:
    """A store in memory."""

    def __init__(self, files: Mapping[str, bytes] | None = None) -> None:
        self._files: dict[str, Any] = {}
        self.store = MemoryStore(self._files)
        self.put(files or {})

    def add_group(self, path: str, dataset: xr.Dataset, **layout: Any) -> None:
        """Each variable is one chunk."""
        auxiliary = " ".join(str(name) for name in dataset.coords if name not in dataset.dims)
        attributes = dataset.attrs | ({"coordinates": auxiliary} if auxiliary else {})
        zarr.create_group(self.store, path=path, attributes=attributes, zarr_format=3)
        for name, variable in dataset.variables.items():
            values = np.asarray(variable.values)
            dtype = str if values.dtype.kind in "OUT" else values.dtype
            self.add_array(
                f"{path}/{name}", variable.sizes, dtype, variable.attrs, values, chunks=values.shape, **layout
            )

    def add_array(
        self,
        path: str,
        sizes: Mapping[Any, int],
        dtype: Any,
        about: Mapping[Any, Any],
        values: Any = None,
        **layout: Any,
    ) -> None:
        array = zarr.create_array(
            self.store,
            name=path,
            shape=tuple(sizes.values()),
            dimension_names=list(sizes),
            dtype=dtype,
            attributes=dict(about),
            zarr_format=3,
            compressors=_CODECS,
            fill_value=np.nan if dtype == np.float64 else None,
            config={"write_empty_chunks": True},
            **layout,
        )
        if values is not None:
            array[...] = values

    def consolidate(self, path: str = "") -> None:
        with warnings.catch_warnings():
            # It is an extension of the format, without which xarray warns on every open.
            warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
            zarr.consolidate_metadata(self.store, path=path, zarr_format=3)

    def put(self, files: Mapping[str, bytes]) -> None:
        self._files.update({key: cpu.Buffer.from_bytes(content) for key, content in files.items()})

    def take(self, keys: Iterable[str]) -> dict[str, bytes]:
        """Remove and return those of the files that exist."""
        return {key: self._files.pop(key).to_bytes() for key in keys if key in self._files}

    def files(self) -> dict[str, bytes]:
        return {key: buffer.to_bytes() for key, buffer in self._files.items()}
