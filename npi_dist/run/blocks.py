"""What workers write: each block's tally in the group `blocks` and, if they are kept, its losses in `scenarios`.

No file is shared between blocks, so workers need no lock. A block counts only if its marker, written last, holds the
checksum of what is read back.
"""

import math
import threading
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xarray as xr
import zarr

from npi_dist.kernels.jit import Floats
from npi_dist.models.model import Model
from npi_dist.run.arrays import FLAT, Draft
from npi_dist.run.markers import MARKER
from npi_dist.run.plan import Plan
from npi_dist.run.root import BLOCKS, SCENARIOS
from npi_dist.tally.tally import MOMENTS, Tally

_HISTOGRAM = f"{BLOCKS}/histogram"
_PIECE = 2**16  # histogram entries; pieces that a block does not need are not written
_NUMBERS_A_CHUNK = 2**14  # fixed, so that the chunks of `block` still fit the old metadata while a run grows
_STATISTICS = [*MOMENTS, "histogram_entries", "histogram_pooled"]
_LABELS = {
    "statistic": ("what is tallied", _STATISTICS),
    "entry_part": ("an entry's mean value, and the scenarios in it", ["value", "weight"]),
    "marker_part": ("part of a block's marker", ["scenarios", "histogram_entries", "checksum"]),
}


class Files(Protocol):
    def read(self, key: str) -> bytes | None: ...

    def write(self, key: str, content: bytes) -> None: ...


@dataclass(frozen=True)
class Fault:
    block: int
    state: str  # "missing" or "damaged"


def _moment_arrays(model: Model) -> dict[str, tuple[Mapping[str, int], str, str]]:
    """The sizes, subject and units of each, by its path and in the tally's order."""
    arrays = {f"{BLOCKS}/{each.name}": (each.sizes, each.long_name, each.units) for each in model.labelled}
    if series := sum(each.series for each in model.measures if each.auxiliary):
        arrays[f"{BLOCKS}/auxiliary"] = ({"series": series}, "working figures", "1")
    return arrays


def add_worker_groups(draft: Draft, model: Model, plan: Plan, attributes: Mapping[str, Any]) -> None:
    def add(path: str, sizes: Mapping[str, int], dtype: type, about: str, units: str = "1", **layout: Any) -> None:
        layout = {"chunks": (1, *sizes.values()), "chunk_key_encoding": FLAT, **layout}
        draft.add_array(path, {"block": plan.blocks, **sizes}, dtype, {"long_name": about, "units": units}, **layout)

    coords = {name: (name, values, {"long_name": about, "units": "1"}) for name, (about, values) in _LABELS.items()}
    draft.add_group(BLOCKS, xr.Dataset(coords={**model.coords, **coords}, attrs=attributes))
    add(f"{BLOCKS}/block", {}, np.int64, "block, from 0", values=np.arange(plan.blocks), chunks=(_NUMBERS_A_CHUNK,))
    for path, (sizes, about, units) in _moment_arrays(model).items():
        add(path, {**sizes, "statistic": len(_STATISTICS)}, np.float64, f"the block's moments of the {about}", units)
    piece = min(_PIECE, most := model.most_entries(plan.block_size))
    entries = piece * math.ceil(most / piece)
    about = "the histograms of all the series, end to end, then NaN"
    add(
        _HISTOGRAM, {"entry_part": 2, "entry": entries}, np.float64, about, chunks=(1, 2, piece), shards=(1, 2, entries)
    )
    add(MARKER, {"marker_part": 3}, np.int64, "written when the block is done, and 0 until then")
    draft.consolidate(BLOCKS)

    if model.job.keep_scenarios:
        used = {dimension for measure in model.labelled for dimension in measure.sizes}
        coords = {name: labels for name, labels in model.coords.items() if used.issuperset(labels.dims)}
        draft.add_group(SCENARIOS, xr.Dataset(coords=coords))
        for measure in model.labelled:
            draft.add_array(
                f"{SCENARIOS}/{measure.name}",
                {"scenario": plan.scenarios, **measure.sizes},
                np.float64,
                {"long_name": measure.long_name, "units": measure.units},
                chunks=(plan.block_size, *measure.shape),
                chunk_key_encoding=FLAT,
            )
        draft.consolidate(SCENARIOS)


class _Codec(threading.local):
    """A thread's own arrays in memory, which turn values into files and back."""

    def __init__(self, metadata: Mapping[str, bytes], paths: Sequence[str]) -> None:
        self.draft = Draft(metadata)
        self.arrays = {path: zarr.open_array(self.draft.store, path=path, zarr_format=3) for path in paths}

    def key(self, path: str, block: int) -> str:
        return f"{path}/c.{block}" + ".0" * (self.arrays[path].ndim - 1)


class Blocks:
    def __init__(self, storage: Files, metadata: Mapping[str, bytes], model: Model, plan: Plan, run_id: str) -> None:
        self._storage, self._plan, self._run_id = storage, plan, run_id
        self._moments = list(_moment_arrays(model))
        self._kept = {each.name: f"{SCENARIOS}/{each.name}" for each in model.labelled if model.job.keep_scenarios}
        self._contents = [*self._moments, _HISTOGRAM, *self._kept.values()]
        self._codec = _Codec(metadata, [*self._contents, MARKER])

    def write(self, block: int, tally: Tally, scenarios: Mapping[str, Floats]) -> None:
        codec, arrays = self._codec, self._codec.arrays
        moments = np.column_stack([tally.moments, tally.sizes, tally.pooled])
        histogram, kept = np.stack([tally.values, tally.weights]), [scenarios[name] for name in self._kept]
        if len(tally.values) > arrays[_HISTOGRAM].shape[-1]:  # Zarr would cut it short without a word
            raise OverflowError(f"block {block} has more histogram entries than its model allowed for")
        start = 0
        for path in self._moments:
            shape = arrays[path].shape[1:]
            arrays[path][block] = moments[start : (start := start + math.prod(shape[:-1]))].reshape(shape)
        arrays[_HISTOGRAM][block, :, : len(tally.values)] = histogram
        for path, values in zip(self._kept.values(), kept, strict=True):
            arrays[path][self._rows(block)] = values
        checksum = self._checksum(block, moments, histogram, *kept)
        arrays[MARKER][block] = np.array([tally.scenarios, len(tally.values), checksum])
        for key, content in codec.draft.take(codec.key(path, block) for path in (*self._contents, MARKER)).items():
            self._storage.write(key, content)

    def read(self, block: int) -> Tally | Fault:
        """Storage that fails raises OSError: that says nothing about the block."""
        files = {}
        for path in (MARKER, *self._contents):
            key = self._codec.key(path, block)
            if (content := self._storage.read(key)) is None:
                return Fault(block, "missing" if path == MARKER else "damaged")
            files[key] = content
        self._codec.draft.put(files)
        try:
            return self._decode(block)
        except MemoryError:
            raise
        except Exception:  # each codec has its own way to reject bad bytes
            return Fault(block, "damaged")
        finally:
            self._codec.draft.take(files)

    def _decode(self, block: int) -> Tally | Fault:
        arrays = self._codec.arrays
        scenarios, entries, checksum = np.asarray(arrays[MARKER][block]).tolist()
        if scenarios != self._plan.scenarios_in(block):
            return Fault(block, "missing")
        moments = np.concatenate([np.reshape(arrays[path][block], (-1, len(_STATISTICS))) for path in self._moments])
        histogram = np.ascontiguousarray(arrays[_HISTOGRAM][block, :, :entries])
        kept = (np.asarray(arrays[path][self._rows(block)]) for path in self._kept.values())
        if checksum != self._checksum(block, moments, histogram, *kept):
            return Fault(block, "damaged")
        sizes, pooled = moments[:, -2].astype(np.int64), moments[:, -1] > 0
        return Tally(scenarios, moments[:, :-2].copy(), sizes, histogram[0], histogram[1], pooled)

    def _rows(self, block: int) -> slice:
        return slice(start := block * self._plan.block_size, start + self._plan.scenarios_in(block))

    def _checksum(self, block: int, *arrays: Floats) -> int:
        """It also catches a sound block that belongs to another run or place."""
        checksum = zlib.crc32(f"{self._run_id} {block}".encode())
        for array in arrays:
            checksum = zlib.crc32(np.ascontiguousarray(array, "<f8").data, checksum)
        return checksum
