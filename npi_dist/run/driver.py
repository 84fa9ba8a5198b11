"""Drives a run from a checked job to its results."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import groupby

import xarray as xr

from npi_dist.clusters.choice import Cluster
from npi_dist.clusters.workers import Workers
from npi_dist.errors import InputError, RunError
from npi_dist.models.catalogue import build_model, load_job
from npi_dist.models.job import Job, cautions
from npi_dist.models.model import Model, Solvable
from npi_dist.models.variables import RESULT_NAMES
from npi_dist.run.arrays import Draft
from npi_dist.run.blocks import Fault, add_blocks_group
from npi_dist.run.folder import Folder
from npi_dist.run.plan import SAMPLER_VERSION, Plan, plan_run, resolved_job
from npi_dist.run.store import BLOCKS, create_store, publish_results, read_root, run_attributes
from npi_dist.run.tasks import FAN_IN, RunKey, merge_tree, open_run, reduce_branch, simulate_block

Listener = Callable[[int], None]  # told of the scenarios in each finished block

_OURS = (BLOCKS, *RESULT_NAMES)
_MOST_BRANCHES = 4096  # that the driver merges itself
_FEW_BLOCKS = 32  # are reduced sooner than a cluster starts
_MOST_RANGES = 30  # of blocks, in a message


def check_destination(folder: Folder, *, overwrite: bool) -> None:
    folder.check_writable(overwrite=overwrite, ours=_OURS)


def run_job(job: Job, folder: Folder, cluster: Cluster, *, overwrite: bool, listener: Listener) -> xr.Dataset:
    check_destination(folder, overwrite=overwrite)
    model = build_model(job)
    if job.engine == "exact":
        return _solve(model, folder)
    plan = plan_run(model)
    # The cluster comes first, so that an old store outlives a wrong address.
    with cluster.start(plan.blocks) as workers, _failures(folder):
        key = start_run(model, plan, folder)
        for scenarios in workers.as_finished(partial(simulate_block, key), range(plan.blocks)):
            listener(scenarios)
        return _reduce(key, folder, workers)


def start_run(model: Model, plan: Plan, folder: Folder) -> RunKey:
    """Write the store that the blocks will go into."""
    job = resolved_job(model.job, plan).model_dump(mode="json", exclude_none=True)
    draft = Draft()
    draft.add_group("", xr.Dataset(attrs=run_attributes(job, SAMPLER_VERSION)))
    add_blocks_group(draft, model, plan)
    create_store(folder, draft, replaced=_OURS)
    return _key_of(folder)


def _solve(model: Model, folder: Folder) -> xr.Dataset:
    """The exact engine needs no blocks and no cluster."""
    assert isinstance(model, Solvable)
    results, warnings = model.solve()
    job, draft = model.job.model_dump(mode="json", exclude_none=True), Draft()
    draft.add_group("", xr.Dataset(attrs=run_attributes(job, SAMPLER_VERSION)))
    create_store(folder, draft, replaced=_OURS)
    return _publish(folder, model, results, warnings)


def reduce_store(folder: Folder) -> xr.Dataset:
    key = _key_of(folder)
    if (job := json.loads(read_root(folder)["attributes"]["job"]))["engine"] == "exact":
        return _solve(build_model(load_job(job)), folder)
    with _failures(folder):
        blocks = open_run(key).plan.blocks
        with Cluster("serial" if blocks <= _FEW_BLOCKS else "local").start(blocks) as workers:
            return _reduce(key, folder, workers)


def _key_of(folder: Folder) -> RunKey:
    attributes = read_root(folder)["attributes"]
    return RunKey(str(folder.path), attributes["run_id"], attributes["scenarios"])


def _reduce(key: RunKey, folder: Folder, workers: Workers) -> xr.Dataset:
    run = open_run(key)
    span = FAN_IN
    while span * _MOST_BRANCHES < run.plan.blocks:
        span *= FAN_IN
    starts = range(0, run.plan.blocks, span)
    tally = merge_tree(run.model, workers.in_order(partial(reduce_branch, key, span), starts), len(starts))
    if isinstance(tally, list):
        raise RunError(f"{folder.name}: {_name_blocks(tally)}. Submit the job again with --overwrite")

    return _publish(folder, run.model, *run.model.results(tally))


def _publish(folder: Folder, model: Model, results: xr.Dataset, warnings: list[str]) -> xr.Dataset:
    attributes = read_root(folder)["attributes"]
    attributes.pop("coordinates", None)
    results.attrs = attributes | {"warnings": json.dumps([*cautions(model.job), *warnings])}
    publish_results(folder, results)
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


@contextmanager
def _failures(folder: Folder) -> Iterator[None]:
    try:
        yield
    except (InputError, RunError):
        raise
    except Exception as error:
        raise RunError(f"{folder.name}: the run failed with {type(error).__name__}: {error}") from error
