"""The paper's settings and figures (Papageorgiou and Kontoyiannis, the BCT-X paper)."""

from typing import NamedTuple

from bctx_fast.bases.ar.priors import NormalInverseGamma
from bctx_fast.models.ar import BCTAR


class Experiment(NamedTuple):
    """A row of Table 1."""

    model: BCTAR
    test_start: int
    # The paper's mean squared errors.
    bct_ar: float
    arima: float
    setar: float


def _model(order: int, thresholds: list[float], *, intercept: bool = True, tau: float = 1, lam: float = 1) -> BCTAR:
    """The paper's trees all have depth 10."""
    return BCTAR(order, 10, thresholds, intercept, NormalInverseGamma(tau, lam))


TABLE_1 = {
    "sim1": Experiment(_model(2, [0], intercept=False, tau=0.1, lam=0.1), 300, 0.131, 0.150, 0.141),
    "sim2": Experiment(_model(1, [-0.5, 0.5]), 250, 0.035, 0.050, 0.050),
    "sim3": Experiment(_model(5, [-0.2]), 100, 0.891, 1.556, 0.951),
    "unemp": Experiment(_model(2, [0.15]), 144, 0.034, 0.040, 0.038),
    "gnp": Experiment(_model(2, [0.2]), 145, 0.324, 0.364, 0.394),
    "ibm": Experiment(_model(1, [-1.5, 1.5], intercept=False, tau=0.1, lam=50), 184, 78.02, 82.90, 81.07),
}
# Trees that the paper draws with other settings than those of its forecasts: model, states, posterior.
OTHER_TREES = {
    "unemp": (_model(2, [0.15], tau=0.1, lam=0.1), "00 01 1", 0.915),
    "ibm": (_model(1, [-7.5, 7.5], intercept=False, tau=0.1, lam=50), "0 10 11 12 2", 0.993),
}
# The MAP trees of BCT-ARCH: states, posterior.
ARCH_TREES = {
    "ftse": ("0 10 11", 0.952),
    "cac": ("0 10 110 111", 0.635),
    "dax": ("0 10 110 111", 0.486),
    "snp": ("00 01 10 110 111", 0.914),
}
# Tables 2 and 3 score this many last days of each index.
TEST_DAYS = 130
# The posterior of process A's true tree, by the length of one draw.
PROCESS_A = {2500: 0.42, 5000: 0.90, 10_000: 0.99}
