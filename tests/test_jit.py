"""Kernels on tested and untested releases of Numba, and their cache across upgrades."""

import json
import os
import shutil
import subprocess
import sys
from functools import partial

import pytest
from numpy.testing import assert_allclose

from bctx_fast.cli.processes import run_jobs
from bctx_fast.utils import processors
from tests.conftest import ROOT

AS_IF_UNTESTED = "from bctx_fast.utils import jit; jit.TESTED_NUMBA = ()\n"
AS_INSTALLED = ""
on_both_paths = pytest.mark.parametrize("preamble", [AS_INSTALLED, AS_IF_UNTESTED], ids=["installed", "untested"])

FIT_AND_FORECAST = """
import json, sys
import bctx_fast as bx
from bctx_fast.engine import passes

fit = bx.BCTAR(order=2, depth=3).fit(bx.simulate("sim1", 200, seed=0)).update(0.1)
figures = [fit.log_evidence, *fit.forecast(3, paths=200, seed=0).mean]
private = "bctx_fast.utils.compiling" in sys.modules
print(json.dumps({"figures": figures, "private": private, "dispatcher": type(passes.refresh).__module__}))
"""

KERNEL_MODULE = """
from bctx_fast.constants import ANSWER
from bctx_fast.utils.jit import jit

@jit()
def answer():
    return ANSWER
"""
CALL_KERNEL = "from bctx_fast.kernel import answer; print(answer(), sum(answer.stats.cache_hits.values()))"


def python(code, folder=ROOT, **variables):
    """What `code` prints in a new process that imports the package from `folder`."""
    command = [sys.executable, "-B", "-c", code]
    done = subprocess.run(command, cwd=folder, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def site(tmp_path):
    """A folder with a copy of the JIT, and one kernel that reads a constant from a module with no kernel."""
    package = tmp_path / "site" / "bctx_fast"
    shutil.copytree(ROOT / "bctx_fast" / "utils", package / "utils", ignore=shutil.ignore_patterns("__pycache__"))
    (package / "__init__.py").touch()
    (package / "constants.py").write_text("ANSWER = 1\n")
    (package / "kernel.py").write_text(KERNEL_MODULE)
    return package.parent


def test_an_untested_numba_gets_plain_kernels_with_the_same_results(tmp_path):
    # A cache of its own keeps it from loading kernels that were compiled the other way.
    plain = json.loads(python(AS_IF_UNTESTED + FIT_AND_FORECAST, NUMBA_CACHE_DIR=str(tmp_path)))
    assert not plain["private"]
    assert plain["dispatcher"].startswith("numba.")
    assert_allclose(plain["figures"], json.loads(python(FIT_AND_FORECAST))["figures"], rtol=1e-9)


@pytest.mark.parametrize(("version", "tuned"), [("0.68.3", True), ("0.680.0", False), ("1.0.0", False)])
def test_the_private_api_is_used_on_any_patch_of_a_tested_release_only(site, version, tuned):
    code = (
        f"import sys, numba; numba.__version__ = {version!r}; import bctx_fast.kernel;"
        "print('bctx_fast.utils.compiling' in sys.modules)"
    )
    assert python(code, site).strip() == str(tuned)


@on_both_paths
def test_a_changed_constant_recompiles_the_kernel_and_removes_its_old_files(site, tmp_path, preamble):
    cache = tmp_path / "cache"

    def answer_and_cache_hits():
        return python(preamble + CALL_KERNEL, site, NUMBA_CACHE_DIR=str(cache)).split()

    assert answer_and_cache_hits() == ["1", "0"]
    assert answer_and_cache_hits() == ["1", "1"]
    old_files = set(cache.rglob("*.nb?"))
    foreign = next(iter(old_files)).with_name("other.kernel-3.py311.nbi")
    foreign.touch()

    (site / "bctx_fast" / "constants.py").write_text("ANSWER = 2\n")
    assert answer_and_cache_hits() == ["2", "0"]
    new_files = set(cache.rglob("*.nb?")) - {foreign}
    assert new_files.isdisjoint(old_files)
    assert len(new_files) == len(old_files)
    assert foreign.exists()


@on_both_paths
def test_kernels_run_where_no_cache_can_be_written(site, preamble):
    # Permissions do not stop root, but a file in the place of each cache folder stops everyone.
    blocked = site / "bctx_fast" / "__pycache__"
    blocked.touch()
    (site / "bctx_fast" / "utils" / "__pycache__").touch()
    code = preamble + CALL_KERNEL + "; from bctx_fast.utils.jit import cache_folder; print(cache_folder())"
    printed = python(code, site, HOME=str(blocked), XDG_CACHE_HOME=str(blocked), NUMBA_CACHE_DIR="")
    assert printed.split() == ["1", "0", "None"]


def test_a_cache_that_cannot_be_written_is_still_read(site, tmp_path):
    cache = tmp_path / "cache"
    assert python(CALL_KERNEL, site, NUMBA_CACHE_DIR=str(cache)).split() == ["1", "0"]
    # Permissions do not stop root, so the test by which Numba finds a folder writable is made to fail.
    read_only = (
        "import tempfile\ndef refuse(**_): raise PermissionError\nimport numba; tempfile.TemporaryFile = refuse\n"
    )
    code = read_only + CALL_KERNEL + "; print(answer.stats.cache_path)"
    assert python(code, site, NUMBA_CACHE_DIR=str(cache)).split() == ["1", "1", "None"]


def test_kernels_for_a_generic_level_are_loaded_with_no_setting_and_those_for_another_processor_are_not(site, tmp_path):
    generic = {"NUMBA_CACHE_DIR": str(tmp_path / "generic")}
    assert python(CALL_KERNEL, site, **generic, **processors.environment_for("generic")).split() == ["1", "0"]
    assert python(CALL_KERNEL, site, **generic).split() == ["1", "1"]

    own = {"NUMBA_CACHE_DIR": str(tmp_path / "own")}
    assert python(CALL_KERNEL, site, **own).split() == ["1", "0"]
    assert python(CALL_KERNEL, site, **own, **processors.environment_for("generic")).split() == ["1", "0"]


def test_a_processor_runs_only_the_levels_whose_features_it_has(monkeypatch):
    monkeypatch.setattr("platform.machine", lambda: "x86_64")
    second = "+cx16,+popcnt,+sahf,+sse3,+sse4.1,+sse4.2,+ssse3"
    third = second + ",+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+xsave,-avx512f"
    assert processors.levels_within(third) == ["x86-64-v3", "x86-64-v2", "x86-64", "generic"]
    assert processors.levels_within(third.replace("+fma", "-fma"))[0] == "x86-64-v2"
    monkeypatch.setattr("platform.machine", lambda: "arm64")
    assert processors.levels_within("+neon") == ["generic"]


def test_an_unknown_level_is_refused_with_the_choices(bctx):
    assert "generic" in bctx("compile --cpu pentium", status=2).err


def test_jobs_come_back_in_order_and_helpers_take_the_environment():
    jobs = [partial(pow, 2, number) for number in range(5)]
    assert run_jobs(jobs) == [1, 2, 4, 8, 16]
    assert run_jobs([partial(os.getenv, "BCTX_PROBE")] * 2, environment={"BCTX_PROBE": "set"}) == ["set", "set"]
    assert "BCTX_PROBE" not in os.environ


def test_a_job_that_no_helper_can_run_is_run_here_and_a_failure_is_raised():
    assert run_jobs([lambda: 1, lambda: 2]) == [1, 2]
    for environment in (None, {}):
        with pytest.raises(ZeroDivisionError):
            run_jobs([int, partial(divmod, 1, 0)], environment=environment)


def test_helpers_that_cannot_start_are_an_error_only_if_they_are_needed(monkeypatch):
    def refuse(*_):
        raise OSError("no semaphores")

    monkeypatch.setattr("bctx_fast.cli.processes.ProcessPoolExecutor", refuse)
    assert run_jobs([int, str]) == [0, ""]
    with pytest.raises(OSError, match="no semaphores"):
        run_jobs([int, str], environment={})


def test_a_helper_ends_when_the_main_process_is_killed():
    code = (
        "import os; from bctx_fast.cli.processes import run_jobs\n"
        "run_jobs([int], on_done=lambda: os._exit(7), environment={})"
    )
    # A helper holds the pipes too, so this returns only once it has ended.
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, timeout=120).returncode == 7
