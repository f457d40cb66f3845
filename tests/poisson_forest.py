"""A likelihood and its base of `BCTForest`, written as a contributor would add them."""

import math

import numpy as np
from scipy import stats

from bctx_fast.distributions.families import SciPyFamily
from bctx_fast.features import automatic
from bctx_fast.forest.likelihood import Likelihood
from bctx_fast.forest.posterior import Forest, Quantity
from bctx_fast.forest.recipe import Recipe
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.jit import jit


class LogRate(Likelihood):
    """y is Poisson with the rate exp(f)."""

    kind = "a test's log rate"
    recipe = Recipe(8, 4)
    path_margins = (0.5, 0.5)

    @staticmethod
    @jit()
    def kernel(nuisance, target, forecast, offset, precision):
        rate = math.exp(forecast)
        return (target - rate) / rate, rate, target

    def intercept(self, targets, offsets):
        return math.log(np.nanmean(targets))

    def default_features(self, terms, alphabet):
        return automatic.for_mean(terms)._replace(offset=terms.zero)

    def effect(self, outcomes):
        return f"rate {outcomes.own / outcomes.usual:.2f} times usual"


class PoissonForest(Forest):
    name = "poisson"
    kind = "a test's Poisson forest"
    family = SciPyFamily(stats.poisson)
    warm_up_samples = ("counts",)

    @classmethod
    def check_values(cls, y):
        if (y < 0).any() or (y != y.round()).any():
            raise InputError("Counts cannot be negative or fractions. Use base='ar'.")

    def quantities(self):
        return [Quantity("rate", LogRate())]

    def parameters(self, forecasts):
        return {"mu": np.exp(forecasts[0])}
