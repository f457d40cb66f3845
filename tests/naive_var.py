"""A slow, plain BCT-VAR, written from the formulas, and a simulated threshold VAR."""

import numpy as np
import pandas as pd
from scipy import special, stats

from tests import naive

# For each state of a threshold VAR on the sign of its first series: the lag matrix, and the noise's covariance.
THRESHOLD_VAR = {
    "0": ([[0.6, 0.2], [0.0, 0.3]], [[1.0, 0.6], [0.6, 1.0]]),
    "10": ([[-0.4, 0.0], [0.5, -0.2]], [[0.5, -0.2], [-0.2, 0.5]]),
    "11": ([[0.1, -0.4], [-0.3, 0.5]], [[2.0, 0.0], [0.0, 0.4]]),
}


def threshold_var(n, seed=0, states=THRESHOLD_VAR):
    rng = np.random.default_rng(seed)
    k = len(next(iter(states.values()))[0])
    roots = {state: np.linalg.cholesky(covariance) for state, (_, covariance) in states.items()}
    y = np.zeros((n + 2, k))
    for t in range(2, n + 2):
        context = f"{int(y[t - 1, 0] >= 0)}{int(y[t - 2, 0] >= 0)}"
        state = next(state for state in states if context.startswith(state))
        y[t] = np.array(states[state][0]) @ y[t - 1] + roots[state] @ rng.standard_normal(k)
    return pd.DataFrame(y[2:], columns=list("abcdef")[:k])


def regressors(y, order, start, intercept=True):
    """A row for each row of y from `start` on, and for the next one."""
    rows = [[1.0] * intercept + list(y[t - order : t][::-1].ravel()) for t in range(start, len(y) + 1)]
    return np.array(rows).reshape(len(rows), -1)


def contexts(y, on, thresholds, depth, start):
    """The context of each row from `start` on, and of the next one."""
    symbols = np.zeros(len(y), int)
    for column, cuts in zip(on, thresholds, strict=True):
        symbols = symbols * (len(cuts) + 1) + (y[:, [column]] >= np.array(cuts)).sum(axis=1)
    return ["".join(str(symbols[t - j]) for j in range(1, depth + 1)) for t in range(start, len(y) + 1)]


def posterior(y, z, prior):
    """The normal inverse Wishart (df, psi, mean, cov) after these rows."""
    df, psi, mean, cov = prior
    precision = np.linalg.inv(cov)
    new_cov = np.linalg.inv(precision + z.T @ z)
    new_mean = new_cov @ (precision @ mean + z.T @ y)
    new_psi = psi + y.T @ y + mean.T @ precision @ mean - new_mean.T @ np.linalg.inv(new_cov) @ new_mean
    return df + len(y), new_psi, new_mean, new_cov


def predictive(z, prior):
    df, psi, mean, cov = prior
    df = df - len(psi) + 1
    return stats.multivariate_t(mean.T @ z, psi * (1 + z @ cov @ z) / df, df)


def log_pe(y, z, prior):
    """By the chain rule, which shares nothing with the closed form that the package uses."""
    return sum(predictive(z[t], posterior(y[:t], z[:t], prior)).logpdf(y[t]) for t in range(len(y)))


class Oracle:
    """Every tree, enumerated."""

    def __init__(self, y, order, depth, on, thresholds, prior, intercept=True, beta=None):
        start = max(order, depth)
        self.y = y[start:]
        self.z = regressors(y, order, start, intercept)
        self.contexts = contexts(y, on, thresholds, depth, start)
        self.prior = prior
        m = int(np.prod([len(cuts) + 1 for cuts in thresholds]))
        self.log_evidence, self.trees = naive.enumerate_trees(
            lambda rows: log_pe(self.y[rows], self.z[rows], prior), self.contexts[:-1], m, depth, beta
        )

    def posterior_in(self, state):
        rows = [t for t, context in enumerate(self.contexts[:-1]) if context.startswith(state)]
        return posterior(self.y[rows], self.z[rows], self.prior)

    def next_log_density(self, values):
        terms = []
        for tree, log_posterior in self.trees.items():
            state = next(state for state in tree if self.contexts[-1].startswith(state))
            terms.append(log_posterior + predictive(self.z[-1], self.posterior_in(state)).logpdf(values))
        return special.logsumexp(terms)
