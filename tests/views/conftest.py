import warnings

import pytest
from awkward import awkward_deals, awkward_obligors, awkward_segments
from support import npi_job

import npi_dist

JOBS = {
    "deal": npi_job([("bb", 0.5), ("bb", 0.25), ("bb", 0.25)], scenarios=200_000),
    "book": awkward_deals(4, book={}, contributions=True),
    "obligors": awkward_obligors(),
    "segments": awkward_segments(years=2),
}


@pytest.fixture(scope="session")
def stores(tmp_path_factory):
    """Gives the store of a job in `JOBS`, or of one that is passed with a new name. Tests only read it."""
    folder = tmp_path_factory.mktemp("stores")

    def store(name, job=None):
        if not (path := folder / f"{name}.zarr").exists():
            with warnings.catch_warnings(action="ignore", category=npi_dist.JobWarning):
                npi_dist.submit(job or JOBS[name], path, cluster="serial")
        return path

    return store
