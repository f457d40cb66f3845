"""One entry gives a model its flags, its place in a race, its saved form and its warm-up."""

import json
from dataclasses import dataclass, field

import numpy as np
import pytest

import bctx_fast as bx
from bctx_fast.cli import run
from bctx_fast.cli.entrants import parse_entrants
from bctx_fast.models import registry


@dataclass(frozen=True)
class Strided(bx.BCTAR):
    """Has fields that no built-in model has. `window` is also an option of `bctx backtest`."""

    stride: float = field(default=1.0, metadata={"help": "Between-rows."})
    window: int | None = None
    robust: bool = True
    style: str = "plain"


@pytest.fixture
def strided(y, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("y.txt", y)
    yield registry.register("strided", Strided, variant="style")
    if "strided" in registry.MODELS:
        registry.unregister("strided")


def test_fields_become_flags_and_are_saved(strided, y, capsys):
    line = "fit y.txt --model strided --depth 3 --stride 2.5 --model-window 7 --no-robust --save a.bctx --json"
    assert run(line.split()) == 0
    expected = Strided(depth=3, stride=2.5, window=7, robust=False)
    assert bx.load("a.bctx").model == expected
    assert json.loads(capsys.readouterr().out)["log_evidence"] == pytest.approx(expected.fit(y).log_evidence)


def test_help_lists_the_model_and_its_flags(strided, capsys):
    for line, word in [("fit -h", "strided"), ("race -h", "strided[:STYLE]"), ("fit --model=strided -h", "Between-")]:
        run(line.split())
        assert word in capsys.readouterr().out


def test_a_race_takes_registered_models_and_baselines(strided):
    assert parse_entrants("strided:bold, gjr,ewma:0.9,seasonal-naive:4") == {
        "strided:bold": Strided(style="bold"),
        "gjr": bx.baselines.GARCH(o=1, dist="t"),
        "ewma:0.9": bx.baselines.EWMA(0.9),
        "seasonal-naive:4": bx.baselines.SeasonalNaive(4),
    }


@pytest.mark.parametrize(
    ("names", "cause"), [("ar:3", "no setting"), ("seasonal-naive", "needs its period"), ("ets:1-3", "one number")]
)
def test_a_race_refuses_a_wrong_setting(names, cause):
    with pytest.raises(bx.InputError, match=cause):
        parse_entrants(names)


def test_compile_runs_the_warm_ups_of_each_entry(strided, monkeypatch):
    fitted = []
    monkeypatch.setattr(Strided, "fit", lambda model, y: fitted.append((model.stride, len(y))))
    monkeypatch.setattr(registry, "MODELS", {})
    # A helper process would not see the patch.
    monkeypatch.setattr("bctx_fast.cli.processes.worker_count", lambda _: 1)
    registry.register("strided", Strided, warm_ups=[registry.WarmUp("counts", {"stride": 2.0}, 99, "fit")])
    assert run(["compile"]) == 0
    assert fitted == [(2.0, 99)]


def test_loading_a_model_that_is_not_registered_names_the_remedy(strided, y):
    Strided().fit(y).save("a.bctx")
    registry.unregister("strided")
    with pytest.raises(bx.InputError, match=r"Strided.*not registered"):
        bx.load("a.bctx")


@pytest.mark.parametrize(
    ("name", "model", "cause"),
    [
        ("ar", Strided, "Another model"),
        ("a:b", Strided, "letters"),
        ("mine", "elsewhere:BCTAR", "Rename"),
        ("mine", "elsewhere:Quantiles", "Rename"),
        ("mine", bx.Model, "not a dataclass"),
    ],
)
def test_an_entry_cannot_shadow_another(name, model, cause):
    with pytest.raises(bx.InputError, match=cause):
        registry.register(name, model)
    assert "mine" not in registry.MODELS
