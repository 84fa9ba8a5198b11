import pytest
from support import CASES, files_in

import npi_dist


@pytest.fixture(scope="session")
def long_job(tmp_path_factory):
    """A job of 60 blocks that lasts long enough to be disturbed, and its clean run's files."""
    folder = tmp_path_factory.mktemp("long")
    segments = (CASES / "lease/segments.csv").as_posix()
    (folder / "job.toml").write_text(
        f'model = "creditrisk+"\nsegments = "{segments}"\nscenarios = 12e5\nblock_size = 2e4'
    )
    npi_dist.submit(folder / "job.toml", folder / "clean")
    return folder / "job.toml", files_in(folder / "clean")
