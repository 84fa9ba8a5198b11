"""Drives the blocks of a store that exists, from wherever they stand, to its results."""

import json
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import groupby

import xarray as xr

from npi_dist.clusters.workers import Workers, as_finished
from npi_dist.errors import JobWarning, RunError
from npi_dist.models.job import cautions
from npi_dist.models.model import Model
from npi_dist.run.blocks import Fault
from npi_dist.run.control import Driver, finds_probe
from npi_dist.run.markers import marked_blocks, scenarios_marked
from npi_dist.run.plan import SAMPLER_VERSION
from npi_dist.run.results import publish_results
from npi_dist.run.root import read_root
from npi_dist.run.store import retarget_store
from npi_dist.run.tasks import (
    FAN_IN,
    Outcome,
    RunKey,
    key_of,
    merge_pair,
    merge_tree,
    open_run,
    probe,
    reduce_branch,
    simulate_block,
    unreachable,
)
from npi_dist.storage.base import Storage
from npi_dist.tally.tally import Tally

Listener = Callable[[int, int], None]  # told of the scenarios done, and of all, at the start and after each block

_MOST_BRANCHES = 512  # tasks at the foot of the tree
_REPAIRS = 2
_MOST_RANGES = 30  # of blocks, in a message


def drive(driver: Driver, workers: Workers, listener: Listener) -> xr.Dataset:
    storage, watch = driver.storage, partial(driver.watch, workers)
    root = read_root(storage)
    key = key_of(storage, root)
    run = open_run(key)
    if workers.elsewhere:
        list(as_finished(workers, partial(probe, key), [driver.token], watch))
        if not finds_probe(storage, driver.token):
            raise unreachable(f"it has a copy of its own at {key.location}")

    def simulate(blocks: Iterable[int], done: int) -> None:
        listener(done, key.scenarios)
        for scenarios in as_finished(workers, partial(simulate_block, key), blocks, watch):
            done += scenarios
            driver.count(done)
            listener(done, key.scenarios)

    if root.target["sampler_version"] != SAMPLER_VERSION:
        if not isinstance(outcome := reduce_blocks(key, workers, watch), Tally):
            warn_of_new_sampler(storage)
            retarget_store(storage, root, run.model, run.plan)
            return drive(driver, workers, listener)
    else:
        marked = marked_blocks(storage, run.plan.blocks)
        unmarked = (block for block, done in enumerate(marked) if not done)
        simulate(unmarked, scenarios_marked(marked, key.scenarios, run.plan.block_size))
        outcome = reduce_blocks(key, workers, watch)
        for _ in range(_REPAIRS):
            if isinstance(outcome, list):
                blocks = [fault.block for fault in outcome]
                simulate(blocks, key.scenarios - sum(map(run.plan.scenarios_in, blocks)))
                outcome = reduce_blocks(key, workers, watch)
    driver.read_orders()
    driver.check()
    return conclude(storage, key, outcome, "The storage does not keep what is written to it: check it")


def warn_of_new_sampler(storage: Storage) -> None:
    message = f"{storage.name}: its blocks come from another version's sampler, so all of them are run again"
    warnings.warn(message, JobWarning, stacklevel=1)


def reduce_blocks(key: RunKey, workers: Workers, watch: Callable[[], None]) -> Outcome:
    """Workers merge the whole tree, and the driver receives its top alone."""
    blocks, span = open_run(key).plan.blocks, FAN_IN
    while span * _MOST_BRANCHES < blocks:
        span *= FAN_IN
    starts = range(0, blocks, span)
    branches = (workers.submit(reduce_branch, key, start, min(start + span, blocks)) for start in starts)
    top = merge_tree(partial(workers.submit, merge_pair, key), branches, len(starts))
    outcome: Outcome = workers.wait(top, watch)
    return outcome


def conclude(storage: Storage, key: RunKey, outcome: Outcome, cure: str) -> xr.Dataset:
    if isinstance(outcome, list):
        raise RunError(f"{storage.name}: {_name_blocks(outcome)}. {cure}")
    model = open_run(key).model
    return publish(storage, model, *model.results(outcome))


def publish(storage: Storage, model: Model, results: xr.Dataset, of_results: list[str]) -> xr.Dataset:
    root = read_root(storage)
    attributes = {key: value for key, value in root.attributes.items() if key != "coordinates"} | root.target
    attributes["job"] = json.dumps(json.loads(attributes["job"]) | {"scenarios": attributes["scenarios"]})
    results.attrs = attributes | {"warnings": json.dumps([*cautions(model.job), *of_results])}
    publish_results(storage, root, results)
    return results


def _name_blocks(faults: Sequence[Fault]) -> str:
    parts = []
    for state in ("missing", "damaged"):
        blocks = [fault.block for fault in faults if fault.state == state]
        runs = [[block for _, block in run] for _, run in groupby(enumerate(blocks), lambda pair: pair[1] - pair[0])]
        ranges = [f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs]
        if blocks:
            listed = ", ".join(ranges[:_MOST_RANGES]) + (", ..." if len(ranges) > _MOST_RANGES else "")
            parts.append(f"block {listed} is {state}" if len(blocks) == 1 else f"blocks {listed} are {state}")
    return "; ".join(parts)
