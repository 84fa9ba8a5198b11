from types import SimpleNamespace

import numba
import pytest
from name_jobs import copula_job, obligors

import npi_dist
from npi_dist.reports import progress


@pytest.fixture
def shown(monkeypatch):
    lines = []

    @progress.contextmanager
    def bar():
        yield lambda share, remark: lines.append((share, remark))

    monkeypatch.setattr(progress, "_in_notebook", lambda: True)
    monkeypatch.setattr(progress, "_notebook_bar", bar)
    return lines


def test_two_passes_make_one_course_with_its_stages_named(shown, tmp_path):
    job = copula_job(obligors([1, 2, 3], 0.1), contributions=True, block_size=10_000)
    npi_dist.submit(job, tmp_path, scenarios=40_000, cluster="serial")
    shares = [share for share, _ in shown]
    assert shares == sorted(shares)
    assert (shares[0], shares[-1]) == (0, 1)
    stages = dict.fromkeys(remark.split(":")[0] for _, remark in shown if "compiling" not in remark)
    assert list(stages) == ["waiting for workers", "simulating", "reducing", "finding contributions"]
    assert all(share >= 0.5 for share, remark in shown if "contributions" in remark)


def test_the_bar_says_compiling_only_while_that_lasts(shown):
    double = numba.njit(lambda x: 2 * x)
    with progress.progress_bar():
        assert (double(1), double(2)) == (2, 4)
    assert [remark.split(",")[0] for _, remark in shown] == ["compiling", "waiting for workers"]


def test_blocks_that_end_together_give_no_rate(monkeypatch):
    remarks, clock = [], [0.0]
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    course = progress.Course(lambda _share, remark: remarks.append(remark))
    for clock[0], done in ((0, 0), (1, 100), (1.001, 200), (3, 300)):
        course.advance(progress.Progress(done, 1000))
    assert remarks[2] == "simulating"
    assert remarks[3].startswith("simulating: 100 scenarios/s")
