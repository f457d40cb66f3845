"""Score AutoBCTAR one step ahead over the last half of each series.

python profiling/auto_study.py           the development series, against an AR chosen by AIC
python profiling/auto_study.py --final   fresh linear series, and the paper's six
"""

import sys

import numpy as np
from data_folder import data_folder
from scipy.signal import lfilter
from statsmodels import datasets
from statsmodels.datasets import elec_equip

import bctx_fast as bx
from bctx_fast.reproduce.peers import LinearAR
from bctx_fast.reproduce.published import TABLE_1

# Autoregressive and moving-average weights.
LINEAR = {
    "noise": ([], []),
    "ar1": ([0.7], []),
    "ar2": ([0.5, -0.3], []),
    "cycle": ([1.5, -0.8], []),
    "ar5": ([0.4, -0.2, 0.1, 0.2, -0.3], []),
    "persistent": ([0.97], []),
    "walk": ([1.0], []),
    "arma": ([0.6], [0.5]),
    "seasonal": ([0.4, 0, 0, 0.5, -0.2], []),
}


def linear_series(seed: int, draws: int) -> dict[str, list[np.ndarray]]:
    rng = np.random.default_rng(seed)
    return {
        name: [
            3 + lfilter([1, *ma], np.r_[1, -np.array(ar)], rng.normal(size=n + 100))[100:]
            for n in (200, 400, 1000) * draws
        ]
        for name, (ar, ma) in LINEAR.items()
    }


def random_tree(rng: np.random.Generator) -> np.ndarray:
    states = [["0", "1"], ["00", "01", "1"], ["0", "10", "11"], ["00", "01", "10", "11"]][rng.integers(4)]
    order, spread = rng.integers(1, 4), rng.choice([0.1, 0.3])
    shared = rng.uniform(-0.3, 0.7, order) / np.arange(1, order + 1)
    terms = [
        {
            "const": spread * rng.normal(),
            "ar": shared + spread * rng.uniform(-1, 1, order) / order**0.5,
            "variance": rng.uniform(0.5, 2),
        }
        for _ in states
    ]
    try:
        y = bx.simulate(
            dict(zip(states, terms, strict=True)),
            rng.choice([200, 300, 500]),
            rng,
            thresholds=rng.normal(0, 0.4),
        )
    except ValueError:
        return random_tree(rng)
    return y if np.abs(y).max() < 30 else random_tree(rng)


def public_series() -> list[np.ndarray]:
    """Output and unemployment are left out, as the paper's series overlap them."""
    macro = datasets.macrodata.load_pandas().data
    sunspots = datasets.sunspots.load_pandas().data["SUNACTIVITY"]
    series = [sunspots, np.sqrt(sunspots), datasets.nile.load_pandas().data["volume"]]
    series += [macro[name] for name in ("infl", "tbilrate", "realint", "cpi")]
    series += [np.log(macro[name]) for name in ("realinv", "realgovt", "realdpi", "m1", "pop")]
    series += [np.log(macro[name]).diff() for name in ("realcons", "realinv", "realdpi")]
    series += [datasets.co2.load_pandas().data["co2"].resample("MS").mean().interpolate()]
    series += [elec_equip.load().data.iloc[:, 0]]
    return [s.dropna().to_numpy(float) for s in series] + [
        datasets.elnino.load_pandas().data.iloc[:, 1:].to_numpy().ravel()
    ]


def development_series() -> dict[str, list[np.ndarray]]:
    rng = np.random.default_rng(1)
    sizes = {"sim1": 600, "sim2": 500, "sim3": 200}
    return {
        "linear": [y for draws in linear_series(0, 2).values() for y in draws],
        "random trees": [random_tree(rng) for _ in range(50)],
        **{name: [bx.simulate(name, n, seed) for seed in range(14)] for name, n in sizes.items()},
        "statsmodels": public_series(),
    }


def linear_error(y: np.ndarray) -> float:
    return bx.backtest(LinearAR(min(12, len(y) // 16)), y).mse


def geometric_mean(ratios: list[float]) -> float:
    return float(np.exp(np.mean(np.log(ratios))))


if __name__ == "__main__":
    final = "--final" in sys.argv
    for name, group in (linear_series(99, 10) if final else development_series()).items():
        ratio = geometric_mean([bx.backtest(bx.AutoBCTAR(), y).mse / linear_error(y) for y in group])
        print(f"{name:14} {len(group):3} series   MSE over AR by AIC {ratio:.3f}")
    if final:
        folder = data_folder() / "replication" / "table1" / "data"
        errors = {
            name: bx.backtest(bx.AutoBCTAR(), np.loadtxt(folder / f"{name}.txt"), paper.test_start).mse
            for name, paper in TABLE_1.items()
        }
        print(
            errors,
            f"\nover the paper's ARIMA: {geometric_mean([errors[name] / TABLE_1[name].arima for name in errors]):.3f}",
        )
