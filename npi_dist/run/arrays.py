"""Labelled arrays as Zarr files that xarray opens."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.buffer import cpu
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import MemoryStore

CODECS = (BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec())


class Draft:
    """A store in memory, so that its files can be published in a safe order."""

    def __init__(self, files: Mapping[str, bytes] | None = None) -> None:
        self._files = {key: cpu.Buffer.from_bytes(content) for key, content in (files or {}).items()}
        self.store = MemoryStore(self._files)  # type: ignore[arg-type]

    def add_group(self, path: str, dataset: xr.Dataset) -> None:
        """Each variable is one chunk."""
        auxiliary = " ".join(str(name) for name in dataset.coords if name not in dataset.dims)
        attributes = dataset.attrs | ({"coordinates": auxiliary} if auxiliary else {})
        zarr.create_group(self.store, path=path, attributes=attributes, zarr_format=3)
        for name, variable in dataset.variables.items():
            values = np.asarray(variable.values)
            is_text = values.dtype.kind in "OUT"
            self.add_array(
                f"{path}/{name}",
                dict(variable.sizes),
                str if is_text else values.dtype,
                variable.attrs,
                chunks=values.shape,
                config={"write_empty_chunks": True},
            )[...] = values

    def add_array(
        self, path: str, sizes: Mapping[Any, int], dtype: Any, attributes: Mapping[Any, Any], **layout: Any
    ) -> "zarr.Array[Any]":
        return zarr.create_array(
            self.store,
            name=path,
            shape=tuple(sizes.values()),
            dimension_names=list(sizes),
            dtype=dtype,
            attributes=dict(attributes),
            zarr_format=3,
            **{"compressors": CODECS, "fill_value": np.nan if dtype == np.float64 else None, **layout},
        )

    def consolidate(self, path: str = "") -> None:
        with warnings.catch_warnings():
            # It is an extension of the format, without which xarray warns on every open.
            warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
            zarr.consolidate_metadata(self.store, path=path, zarr_format=3)

    def files(self) -> dict[str, bytes]:
        return {key: buffer.to_bytes() for key, buffer in self._files.items()}
