"""How kernels, and the functions that they call, are compiled and kept."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core import event
from numba.core.codegen import JITCodeLibrary

from npi_dist.kernels.callees import inline, routine
from npi_dist.kernels.jit import kernel


@pytest.mark.parametrize("compiled", [routine, inline])
def test_a_callee_is_compiled_once_for_all_the_constants_that_it_is_passed(compiled):
    @compiled
    def scaled(x, factor):
        return x * factor

    caller = numba.njit(lambda x: scaled(x, 2) + scaled(x, 3) + scaled(x, 4))
    with event.install_recorder("numba:run_pass") as recorder:
        assert caller(1.0) == 9
    passes = [each.data["name"] for _, each in recorder.buffer if each.is_start]
    assert sum(name.startswith("native_lowering") and name.endswith("scaled]") for name in passes) == 1


def test_no_machine_code_is_made_of_a_callee_by_itself(monkeypatch):
    made, finalise = [], JITCodeLibrary._finalize_specific
    monkeypatch.setattr(JITCodeLibrary, "_finalize_specific", lambda self: (made.append(self.name), finalise(self)))

    @routine
    def halved(x):
        return x / 2

    def caller(x):
        return halved(x)

    assert numba.njit(caller)(3) == 1.5
    assert [name.rpartition(".")[2] for name in made if "<locals>" in name] == ["caller"]


def test_a_callee_may_not_return_an_array():
    same = routine(lambda values: values)
    with pytest.raises(AssertionError):
        numba.njit(lambda values: same(values)[0])(np.ones(2))


def test_a_kept_kernel_runs_without_numbas_compiler_and_can_return_an_array(tmp_path):
    (tmp_path / "kept.py").write_text(
        "import sys, numpy as np\n"
        "from npi_dist.kernels.jit import kernel\n"
        "@kernel\n"
        "def doubled(values):\n"
        "    out = np.empty(len(values))\n"
        "    out[0] = 2 * values[0]\n"
        "    return out\n"
        "print(doubled(np.ones(1)), 'numba.np.linalg' in sys.modules)\n"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    runs = [
        subprocess.check_output([sys.executable, tmp_path / "kept.py"], env=environment, text=True) for _ in range(2)
    ]
    assert runs == ["[2.] True\n", "[2.] False\n"]


@pytest.mark.parametrize("compiled", [routine, inline])
def test_a_callee_runs_compiled_when_python_calls_it(compiled):
    assert compiled(lambda a, b: a / b)(1.0, 0.0) == np.inf


def test_a_damaged_cache_is_written_again(tmp_path, monkeypatch):
    def compiled():
        return kernel(lambda x: x + 1)

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    compiled()(1)
    for file in tmp_path.rglob("*.nb?"):
        file.write_bytes(file.read_bytes()[:20])
    for hits in (0, 1):
        assert ((function := compiled())(1), len(function.stats.cache_hits)) == (2, hits)
