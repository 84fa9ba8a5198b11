"""What workers do. A task carries only the store's path: the worker reads the job from there, once."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from npi_dist.errors import RunError
from npi_dist.models.catalogue import build_model, load_stored_job
from npi_dist.models.model import Model
from npi_dist.run.blocks import Blocks, Fault
from npi_dist.run.folder import Folder
from npi_dist.run.plan import SAMPLER_VERSION, Plan, plan_run
from npi_dist.tally.tally import Tally

FAN_IN = 8  # of the tree in which blocks merge

Outcome = Tally | list[Fault]


class RunKey(NamedTuple):
    path: str
    run_id: str
    scenarios: int


@dataclass(frozen=True)
class Run:
    model: Model
    plan: Plan
    blocks: Blocks
    sampler_version: int


_opening = threading.Lock()


def open_run(key: RunKey) -> Run:
    with _opening:
        return _open_run(key)


@lru_cache(maxsize=2)
def _open_run(key: RunKey) -> Run:
    folder = Folder(key.path)
    attributes = (folder.root() or {}).get("attributes", {})
    if attributes.get("run_id") != key.run_id:
        raise RunError(f"a worker does not find this run at {key.path}. Every worker must see the store at that path")
    model = build_model(load_stored_job(attributes["job"]))
    plan = plan_run(model)
    return Run(model, plan, Blocks(folder.zarr_store(), model, plan, key.run_id), attributes["sampler_version"])


def simulate_block(key: RunKey, block: int) -> int:
    """Returns the block's number of scenarios."""
    run = open_run(key)
    if run.sampler_version != SAMPLER_VERSION:
        raise RunError("a worker has another version of npi-dist. Install the same one everywhere")
    tally = run.model.simulate(run.plan.generator(block), run.plan.scenarios_in(block))
    run.blocks.write(block, tally)
    return tally.scenarios


def reduce_branch(key: RunKey, span: int, start: int) -> Outcome:
    """Merge the blocks of one branch of the tree."""
    run = open_run(key)
    blocks = range(start, min(start + span, run.plan.blocks))
    read = map(run.blocks.read, blocks)
    return merge_tree(run.model, ([each] if isinstance(each, Fault) else each for each in read), len(blocks))


def merge_tree(model: Model, leaves: Iterator[Outcome], count: int) -> Outcome:
    """Merge the next `count` leaves, FAN_IN at a time, then those FAN_IN at a time, and so on.

    The tree depends on the leaves' numbers alone, so the bits are the same whoever merges which branch.
    """
    if count == 1:
        return next(leaves)
    span = 1
    while span * FAN_IN < count:
        span *= FAN_IN
    merged = merge_tree(model, leaves, span)
    for start in range(span, count, span):
        branch = merge_tree(model, leaves, min(span, count - start))
        if isinstance(merged, Tally) and isinstance(branch, Tally):
            merged = model.merge([merged, branch])
        else:
            merged = [fault for side in (merged, branch) if isinstance(side, list) for fault in side]
    return merged
