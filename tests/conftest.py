import io
import json
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from hypothesis.internal import conjecture

from bctx_fast.cli import run

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# Hypothesis also draws constants from the modules imported so far, so examples would depend on the order of tests.
providers = getattr(conjecture, "providers", None)
if hasattr(providers, "_get_local_constants"):
    providers._get_local_constants = lambda: providers._local_constants

ROOT = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def shared():
    """The published data, which the project does not ship."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("../shared/data is absent")
    return folder


@pytest.fixture(scope="session")
def paper_series(shared):
    return lambda name: np.loadtxt(next(shared.glob(f"replication/*/data/{name}.txt")))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def y():
    import bctx_fast as bx

    return bx.simulate("sim1", 400, seed=1)


@pytest.fixture
def dated(y):
    import pandas as pd

    return pd.Series(y, pd.bdate_range("2020-01-01", periods=len(y)), name="close")


def state_of(fit):
    """All that a fit holds, in a form that can be compared."""
    from bctx_fast.persistence.codec import RecordWriter
    from bctx_fast.utils.parts import flatten

    arrays = io.BytesIO()
    return RecordWriter(arrays.write)(flatten(fit._to_state())), arrays.getvalue()


@pytest.fixture
def bctx(capsys, tmp_path, monkeypatch):
    """Runs a command, checks its exit status, and returns its JSON or else what it printed."""
    monkeypatch.chdir(tmp_path)

    def call(line, status=0):
        code = run(line.split())
        printed = capsys.readouterr()
        assert code == status, printed.err
        return json.loads(printed.out) if "--json" in line else printed

    return call
