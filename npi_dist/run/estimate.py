"""What a run would take, from a trial block on this machine. Nothing is written."""

import time
import tracemalloc
from dataclasses import dataclass

import psutil

from npi_dist.clusters.choice import Cluster
from npi_dist.models.catalogue import build_model
from npi_dist.models.job import Job
from npi_dist.run.arrays import Draft
from npi_dist.run.blocks import Blocks, add_blocks_group
from npi_dist.run.plan import Plan, default_block_size, plan_run
from npi_dist.run.tasks import FAN_IN


@dataclass(frozen=True)
class Estimate:
    scenarios: int
    blocks: int
    block_size: int
    workers: int | None  # None on someone else's cluster, for which the figures are one worker's
    memory_bytes: int
    disk_bytes: int
    seconds: float  # start-up aside


def estimate_run(job: Job, cluster: Cluster) -> Estimate:
    model = build_model(job)
    plan = plan_run(model)
    size = min(plan.scenarios_in(0), default_block_size(model))
    model.merge([model.simulate(plan.generator(0), 1)] * 2)  # so that compiling is not timed
    trial, draft = Plan(size, size, plan.seed), Draft()
    add_blocks_group(draft, model, trial)
    blocks, empty = Blocks(draft.store, model, trial, "trial"), _bytes_in(draft)

    started = time.perf_counter()
    tally = model.simulate(trial.generator(0), size)
    simulating = time.perf_counter() - started
    blocks.write(0, tally)
    blocks.read(0)
    model.merge([tally, tally])
    storing = time.perf_counter() - started - simulating

    # Tracing slows the block down, so it gets a run of its own.
    resident, was_tracing = psutil.Process().memory_info().rss, tracemalloc.is_tracing()
    tracemalloc.start()
    model.merge([tally, model.simulate(trial.generator(0), size)])
    working = tracemalloc.get_traced_memory()[1] + FAN_IN * tally.values.nbytes
    if not was_tracing:
        tracemalloc.stop()

    workers = cluster.size(plan.blocks)
    at_once = min(workers or 1, Cluster().size(plan.blocks) or 1)
    block_seconds = simulating * plan.scenarios_in(0) / size + storing
    full_blocks = plan.scenarios / plan.scenarios_in(0)
    return Estimate(
        scenarios=plan.scenarios,
        blocks=plan.blocks,
        block_size=plan.block_size,
        workers=workers,
        memory_bytes=resident + (workers or 1) * working,
        disk_bytes=2 * empty + (plan.blocks + 1) * (_bytes_in(draft) - empty),
        seconds=block_seconds * max(1, full_blocks / at_once),
    )


def _bytes_in(draft: Draft) -> int:
    return sum(map(len, draft.files().values()))
