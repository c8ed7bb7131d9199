import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from numpy.testing import assert_allclose

from tests.support.needs import ROOT
from tests.support.server import Server, eventually

CALLEE = "from package.jit.kernels import subkernel\n@subkernel\ndef inner():\n    return {}\n"
CALLER = """
from package.jit.kernels import kernel
from package.callee import inner
@kernel
def outer():
    return inner()
print(outer(), len(outer.stats.cache_hits))
"""


@pytest.mark.long
def test_a_cached_kernel_is_reused_until_a_kernel_that_it_calls_changes(tmp_path):
    package = tmp_path / "package"
    (package / "jit").mkdir(parents=True)
    shutil.copy(ROOT / "service/dynpbdw/_jit/kernels.py", package / "jit")
    (package / "caller.py").write_text(CALLER)

    def run(value):
        (package / "callee.py").write_text(CALLEE.format(value))
        command = [sys.executable, "-B", "-c", "import package.caller"]
        return subprocess.check_output(command, cwd=tmp_path, text=True).strip()

    assert [run(1), run(1), run(2)] == ["1 0", "1 1", "2 0"]


SLOW_TO_COMPILE = """
import time
from numba.extending import overload
from dynpbdw._jit.kernels import kernel
def slow(): ...
@overload(slow)
def typed():
    time.sleep(2)
    return lambda: 7
@kernel
def shared():
    return slow()
print(shared(), len(shared.stats.cache_hits))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it has no flock")
def test_of_two_processes_that_need_a_kernel_one_compiles_it_and_the_other_loads_it(tmp_path):
    (script := tmp_path / "script.py").write_text(SLOW_TO_COMPILE)
    with ThreadPoolExecutor() as pool:
        outputs = pool.map(subprocess.check_output, [[sys.executable, script]] * 2)
    assert sorted(output.strip() for output in outputs) == [b"7 0", b"7 1"]


def test_a_compiling_process_ends_with_its_parent(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    command = [sys.executable, "-m", "dynpbdw.engine.second_compiler"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as second:
        eventually(lambda: list(tmp_path.rglob("*.nbi")) or second.poll() is not None)
        assert second.poll() is None
    assert second.returncode == 0
    assert not list(tmp_path.rglob("covariance*.nbi"))


AFTER_WARM_UP = """
import gc
import numpy as np
from numba.core.dispatcher import Dispatcher
from dynpbdw import Filter
from dynpbdw.engine.warmup import compile_kernels
def loaded():
    kernels = [item for item in gc.get_objects() if Dispatcher in type(item).__mro__]
    return {(kernel.__name__, types) for kernel in kernels for types in kernel.overloads}
compile_kernels()
before = loaded()
for spec in (
    {"preset": "schrodinger-1d", "basis": {"tolerance": 1e-6}, "grid": {"points": [2000]}},
    {"preset": "shallow-water-1d", "sensors": {"max_speed": 3, "foresight": 0.1}},
    {"preset": "shallow-water-2d", "estimator": "pbdw-corrected"},
    {"model": {"name": "transport"}, "estimator": "bayes"},
    {"preset": "shallow-water-2d", "estimator": "kalman", "sensors": {"noise": 0.01}},
    {"preset": "chaos-1d"},
    {"model": {"name": "wave-tank", "options": {"depth": 0.5, "period": 1.5}},
     "sensors": {"positions": [[0], [1]]}},
    {"preset": "shallow-water-2d", "grid": {"points": [128, 128]}, "basis": {"samples": 8}},
):
    local = Filter(spec)
    for t in (0, 0.013, 0.05):
        local.update(t, {local.fields[0]: np.ones(len(local.next.positions))})
print(len(before) >= 10, *(loaded() - before))
"""


@pytest.mark.long
def test_no_batch_meets_the_compiler_after_the_warm_up():
    assert subprocess.check_output([sys.executable, "-c", AFTER_WARM_UP], text=True).strip() == "True"


def test_without_precompile_a_server_is_ready_before_it_has_compiled_anything(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "kernels"))
    with Server(tmp_path, precompile="false"):
        assert list((tmp_path / "kernels").rglob("*.nb?")) == []


BESIDE_A_USERS_NUMBA = """
import numba
import numpy as np
from dynpbdw._jit.kernels import kernel
@kernel
def ours(n):
    return np.ones(n)
@kernel
def caller(n):
    return len(ours(n))
theirs = numba.njit(lambda n: np.ones(n))
print(caller(2), ours(3), theirs(4), numba.config.LOOP_VECTORIZE == 1)
"""


def test_a_kernel_serves_python_and_other_kernels_beside_a_users_numba(tmp_path):
    (script := tmp_path / "script.py").write_text(BESIDE_A_USERS_NUMBA)
    output = subprocess.check_output([sys.executable, script], text=True)
    assert output.strip() == "2 [1. 1. 1.] [1. 1. 1. 1.] True"


SMALL_CASES = """
import numpy as np
from dynpbdw import Filter
grid = {"lower": [-8], "upper": [8], "points": [32]}
basis, noisy = {"dimension": 2, "samples": [2, 2]}, {"noise": 0.1, "count": 3, "width": 0.5}
for name, spec in (
    ("schrodinger", {"basis": basis, "sensors": noisy}),
    ("transport", {"basis": basis, "sensors": noisy | {"objective": "variance"}, "estimator": "bayes"}),
    ("transport", {"ensemble": {"members": 8}, "sensors": noisy, "estimator": "kalman"}),
):
    local = Filter({"model": {"name": name}, "grid": grid, **spec})
    for t in (0, 0.035):
        estimate = local.update(t, {local.fields[0]: [0.2, 1, 0.3]}, positions=[[-2], [0], [1]])
    print(estimate.beta, estimate.next.beta, *estimate.reconstruction[local.fields[0]])
"""


@pytest.mark.long
def test_without_the_compiler_the_results_are_the_same(monkeypatch):
    results = []
    for disabled in "01":
        monkeypatch.setenv("NUMBA_DISABLE_JIT", disabled)
        output = subprocess.check_output([sys.executable, "-W", "error", "-c", SMALL_CASES])
        results.append([float(word) for word in output.split()])
    assert len(results[0]) == 3 * 34
    assert_allclose(*results, atol=1e-6)


@pytest.mark.long
def test_without_the_compiler_a_server_gets_ready(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    with Server(tmp_path) as server:
        assert server.create({"preset": "chaos-1d"})["seq"] == 0


@pytest.mark.long
def test_a_server_says_that_it_compiles_and_compiles_only_what_a_session_needs(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "kernels"))
    with Server(tmp_path, precompile="false") as server:
        server.create({"model": {"name": "transport"}, "sensors": {"move": False, "positions": [[0], [1]]}})
        assert server.log.read_text().count("is compiling") == 1
    compiled = {path.name.partition(".")[0] for path in (tmp_path / "kernels").rglob("*.nbi")}
    assert "transport" in compiled
    assert not compiled & {"projection", "greedy", "schrodinger", "shallow_water"}
