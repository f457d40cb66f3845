"""Interruptions, races and broken surroundings lose nothing."""

import copy
import os
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import bctx_fast as bx
from bctx_fast.cli import run
from tests.conftest import state_of


@pytest.mark.parametrize("size", [1, 40])
@pytest.mark.parametrize("model", [bx.BCTAR(2, 12), bx.BCTVolatility(2), bx.BCTForest(trees=2)], ids=repr)
def test_ctrl_c_at_any_line_leaves_the_old_fit_or_the_new(model, size, dated):
    new = float(dated.iloc[300]) if size == 1 else dated[300 : 300 + size]
    start = model.fit(dated[:300])
    allowed = [state_of(start), state_of(copy.deepcopy(start).update(new))]

    def interrupt(frame, event, _):
        nonlocal lines
        if "bctx_fast" not in frame.f_code.co_filename:
            return None
        lines -= event == "line"
        if lines == 0:
            raise KeyboardInterrupt
        return interrupt

    for stop in range(1, 10_000, 2):
        fit = copy.deepcopy(start)
        lines = stop
        tracer = sys.gettrace()
        sys.settrace(interrupt)
        try:
            fit.update(new)
            break
        except KeyboardInterrupt:
            pass
        finally:
            sys.settrace(tracer)
        assert state_of(fit) in allowed, stop
    assert 50 < stop < 9999


def test_threads_take_turns_and_readers_see_whole_updates(rng):
    fit = bx.BCTAR(depth=16).fit(rng.normal(size=116))

    def work(block):
        return len(fit.update(block).residuals()), fit.forecast().mean[0]

    with ThreadPoolExecutor(4) as pool:
        sizes, means = zip(*pool.map(work, rng.normal(size=(120, 50))), strict=True)
    assert fit.nobs == 6100 and not np.any(np.array(sizes) % 50) and np.isfinite(means).all()


def test_two_jobs_that_append_to_one_file_both_count(y, tmp_path, monkeypatch):
    job, load = str(tmp_path / "job.bctx"), bx.load
    for name, part in {"old": y[:300], "a": y[300:305], "b": y[305:312]}.items():
        np.savetxt(tmp_path / name, part)
    run(["fit", str(tmp_path / "old"), "--save", job])
    monkeypatch.setattr(bx, "load", lambda path: [load(path), time.sleep(0.3)][0])
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(run, [["forecast", job, "--append", str(tmp_path / name)] for name in "ab"])) == [0, 0]
    assert load(job).nobs == 302


def test_a_damaged_cache_is_compiled_afresh(tmp_path):
    def simulate():
        code = "import bctx_fast as bx; print(bx.simulate('sim1', 3, 0))"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, check=True).stdout

    expected = simulate()
    files = list(tmp_path.rglob("*.nbc"))
    for file in files:
        file.write_bytes(file.read_bytes()[:40])
    assert files and simulate() == expected
    assert all(file.stat().st_size > 40 for file in files)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_full_disk_gets_one_line_and_a_closed_pipe_none(y, tmp_path):
    np.savetxt(tmp_path / "y.txt", y)
    reader, writer = os.pipe()
    os.close(reader)
    with open("/dev/full", "wb") as full, open(writer, "wb") as closed:
        command = [sys.executable, "-m", "bctx_fast", "fit", tmp_path / "y.txt"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
        assert done.returncode == 2 and re.fullmatch("bctx: error: Cannot write the output.*\n", done.stderr)
        done = subprocess.run(command, stdout=closed, stderr=subprocess.PIPE, text=True, check=False)
        assert (done.returncode, done.stderr) == (141, "")


def test_a_fault_of_ours_is_not_called_bad_input(y, tmp_path, monkeypatch, capsys):
    np.savetxt(tmp_path / "y.txt", y)
    monkeypatch.setattr(bx.BCTAR, "_train", lambda *_: int("x"))
    assert run(["fit", str(tmp_path / "y.txt")]) == 3 and "not in your input" in capsys.readouterr().err


def test_a_cluster_with_no_workers_or_no_scheduler_is_named(y, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("bctx_fast.utils.workers._PATIENCE_SECONDS", 1)
    with (
        distributed.Client(n_workers=0, processes=False, dashboard_address=None) as client,
        pytest.raises(bx.InputError, match="no workers"),
    ):
        bx.select(bx.BCTAR(), y, executor=client)
    with pytest.raises(bx.InputError, match="scheduler was lost"):
        bx.select(bx.BCTAR(), y, executor=client)


def test_trees_too_large_together_and_searches_too_wide_are_refused(rng):
    with pytest.raises(bx.InputError, match="states"):
        bx.BCT(depth=18, beta=0.01).fit(rng.integers(0, 2, 30)).sample_trees(1000, 0)
    with pytest.raises(bx.InputError, match="candidates"):
        bx.select(bx.BCT(), "ab" * 200, depths=range(200), betas=np.linspace(0.1, 0.9, 100), priors=np.arange(1, 99))
