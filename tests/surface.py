"""The public signatures and flags. `python -m tests.surface NAME` records them for a release."""

import inspect
import json
import sys

import numpy as np
import typer

import bctx_fast as bx
from bctx_fast.cli import app
from tests.conftest import ROOT


def results():
    """One of each kind of thing that users hold."""
    y = bx.simulate("sim1", 200, seed=0)
    fit = bx.BCTAR().fit(y)
    run = bx.backtest(bx.BCTAR(), y)
    many = bx.fit_many(bx.BCTAR(), {"a": y})
    joint = bx.Joint(bx.BCTAR()).fit({"a": y, "b": y[::-1]})
    return {
        "fit": fit,
        "pooled fit": bx.Pooled(bx.BCTAR()).fit({"a": y, "b": -y}),
        "tree": fit.map_tree(),
        "draw": fit.sample_params(1, 0)[0],
        "forecast": fit.forecast(2),
        "symbol forecast": bx.BCT(2).fit("abcab" * 9).forecast(2),
        "backtest": run,
        "var test": run.var_test(),
        "selection": bx.select(bx.BCTAR(), y, grid=2),
        "many": many,
        "many forecasts": many.forecast(),
        "many backtests": bx.backtest(bx.BCTAR(), {"a": y}),
        "comparison": bx.compare(np.eye(3), True),
        "diebold mariano": bx.diebold_mariano(run, run),
        "symbol backtest": bx.backtest(bx.BCT(2), "abcab" * 9),
        "traffic light": run.traffic_light(),
        "es test": run.es_test(),
        "report": run.summary(),
        "change points": bx.change_points(y),
        "var fit": bx.BCTVAR().fit(y.reshape(-1, 2)),
        "joint fit": joint,
        "joint forecast": joint.forecast(2, paths=200),
        "joint backtest": bx.backtest(bx.BCTVAR(), y.reshape(-1, 2), -5),
        "race": bx.race({"tree": bx.BCTAR(), "naive": bx.baselines.Naive()}, y),
    }


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found if p.name != "self"]


def surface():
    from bctx_fast.sktime import BCTForecaster

    found = {"BCTForecaster": parameters(BCTForecaster)}
    for name in bx.__all__:
        if name not in ("Fit", "Forecast", "Backtest", "Selection", "InputError", "baselines"):
            found[name] = parameters(getattr(bx, name))
    for name in bx.baselines.__all__:
        found[f"baselines.{name}"] = parameters(getattr(bx.baselines, name))
    holders = results() | {"BaseModel": bx.BaseModel, "model": bx.BCTAR()}
    for label, holder in holders.items():
        for name in dir(holder):
            if name[0] != "_" and name not in ("count", "index"):
                member = inspect.getattr_static(holder, name)
                found[f"{label}.{name}"] = parameters(member) if inspect.isfunction(member) else None
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            for flag in (*option.opts, *option.secondary_opts):
                found[f"bctx {name} {flag}"] = repr(option.default)
    return found


if __name__ == "__main__":
    lines = [f" {json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items()]
    (ROOT / "tests" / "fixtures" / f"surface-{sys.argv[1]}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
