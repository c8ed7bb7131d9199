import shutil
import subprocess
import sys

from tests.support.needs import ROOT

CALLEE = "from package._numerics import subkernel\n@subkernel\ndef inner():\n    return {}\n"
CALLER = """
from package._numerics import kernel
from package.callee import inner
@kernel
def outer():
    return inner()
print(outer(), len(outer.stats.cache_hits))
"""


def test_a_cached_kernel_is_reused_until_a_kernel_that_it_calls_changes(tmp_path):
    package = tmp_path / "package"
    package.mkdir()
    shutil.copy(ROOT / "service/dynpbdw/_numerics.py", package)
    (package / "caller.py").write_text(CALLER)

    def run(value):
        (package / "callee.py").write_text(CALLEE.format(value))
        command = [sys.executable, "-B", "-c", "import package.caller"]
        return subprocess.check_output(command, cwd=tmp_path, text=True).strip()

    assert [run(1), run(1), run(2)] == ["1 0", "1 1", "2 0"]
