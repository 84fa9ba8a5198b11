"""The store's group `blocks`: each block's tally, in a region of its own.

No file is shared between blocks, so workers need no lock. A block counts only if its marker, written last, holds the
checksum of what is read back.
"""

import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import Store

from npi_dist.models.model import Model
from npi_dist.run.arrays import Draft
from npi_dist.run.plan import Plan
from npi_dist.run.store import BLOCKS
from npi_dist.tally.tally import MOMENTS, Tally

_PIECE = 2**16  # histogram entries; pieces that a block does not need are not written
_STATISTICS = [*MOMENTS, "histogram_entries", "histogram_pooled"]
_LABELS = {
    "statistic": ("what is tallied", _STATISTICS),
    "entry_part": ("an entry's mean value, and the scenarios in it", ["value", "weight"]),
    "marker_part": ("part of a block's marker", ["scenarios", "histogram_entries", "checksum"]),
}


@dataclass(frozen=True)
class Fault:
    block: int
    state: str  # "missing" or "damaged"


def _moment_arrays(model: Model) -> dict[str, tuple[Mapping[str, int], str, str]]:
    """The sizes, subject and units of each, in the tally's order."""
    arrays = {each.name: (each.sizes, each.long_name, each.units) for each in model.measures if not each.auxiliary}
    if series := sum(each.series for each in model.measures if each.auxiliary):
        arrays["auxiliary"] = ({"series": series}, "working figures", "1")
    return arrays


def add_blocks_group(draft: Draft, model: Model, plan: Plan) -> None:
    labels = {"block": ("block of scenarios, counted from 0", np.arange(plan.blocks)), **_LABELS}
    coords = {name: (name, values, {"long_name": about, "units": "1"}) for name, (about, values) in labels.items()}
    draft.add_group(BLOCKS, xr.Dataset(coords={**model.coords, **coords}))

    def add(name: str, sizes: dict[str, int], dtype: type, about: str, units: str, **layout: tuple[int, ...]) -> None:
        attributes = {"long_name": about, "units": units}
        layout = layout or {"chunks": (1, *sizes.values())}
        draft.add_array(f"{BLOCKS}/{name}", {"block": plan.blocks, **sizes}, dtype, attributes, **layout)

    for name, (sizes, about, units) in _moment_arrays(model).items():
        add(name, {**sizes, "statistic": len(_STATISTICS)}, np.float64, f"the block's moments of the {about}", units)
    piece = min(_PIECE, most := model.most_entries(plan.block_size))
    entries = piece * math.ceil(most / piece)
    about = "the histograms of all the series, end to end, then NaN"
    layout = {"chunks": (1, 2, piece), "shards": (1, 2, entries)}
    add("histogram", {"entry_part": 2, "entry": entries}, np.float64, about, "1", **layout)
    add("marker", {"marker_part": 3}, np.int64, "written when the block is done, and 0 until then", "1")
    draft.consolidate(BLOCKS)


class Blocks:
    def __init__(self, store: Store, model: Model, plan: Plan, run_id: str) -> None:
        group = zarr.open_group(store, path=BLOCKS, mode="r" if store.read_only else "r+", zarr_format=3)
        arrays = dict(group.arrays())
        self._moments = [arrays[name] for name in _moment_arrays(model)]
        self._histogram, self._marker = arrays["histogram"], arrays["marker"]
        self._plan, self._run_id = plan, run_id

    def write(self, block: int, tally: Tally) -> None:
        moments = np.column_stack([tally.moments, tally.sizes, tally.pooled])
        histogram = np.stack([tally.values, tally.weights])
        if len(tally.values) > self._histogram.shape[-1]:  # Zarr would cut it short without a word
            raise OverflowError(f"block {block} has more histogram entries than its model allowed for")
        start = 0
        for array in self._moments:
            shape = array.shape[1:]
            array[block] = moments[start : (start := start + math.prod(shape[:-1]))].reshape(shape)
        self._histogram[block, :, : len(tally.values)] = histogram
        self._marker[block] = np.array([tally.scenarios, len(tally.values), self._checksum(block, moments, histogram)])

    def read(self, block: int) -> Tally | Fault:
        try:
            scenarios, entries, checksum = np.asarray(self._marker[block]).tolist()
            if scenarios != self._plan.scenarios_in(block):
                return Fault(block, "missing")
            moments = np.concatenate([np.reshape(array[block], (-1, len(_STATISTICS))) for array in self._moments])
            histogram = np.ascontiguousarray(self._histogram[block, :, :entries])
        except Exception:  # each codec has its own way to reject bad bytes
            return Fault(block, "damaged")
        if checksum != self._checksum(block, moments, histogram):
            return Fault(block, "damaged")
        sizes, pooled = moments[:, -2].astype(np.int64), moments[:, -1] > 0
        return Tally(scenarios, moments[:, :-2].copy(), sizes, histogram[0], histogram[1], pooled)

    def _checksum(self, block: int, *arrays: np.typing.NDArray[np.float64]) -> int:
        """It also catches a sound block that belongs to another run or place."""
        checksum = zlib.crc32(f"{self._run_id} {block}".encode())
        for array in arrays:
            checksum = zlib.crc32(np.ascontiguousarray(array, "<f8").data, checksum)
        return checksum
