"""Slow, plain twins of the kernels, written from the definitions."""

import math
from fractions import Fraction
from itertools import product

import numpy as np
from scipy import special, stats


def contexts(signal, thresholds, depth, start, ties="upper"):
    """The context of each value from `start` on, and of the next one."""
    symbols = [sum(x >= c if ties == "upper" else x > c for c in thresholds) for x in signal]
    return ["".join(str(symbols[t - j]) for j in range(1, depth + 1)) for t in range(start, len(signal) + 1)]


def regressors(y, order, start, intercept=True):
    """A row for each value from `start` on, and for the next one."""
    rows = [[1.0] * intercept + [y[t - j] for j in range(1, order + 1)] for t in range(start, len(y) + 1)]
    return np.array(rows).reshape(len(rows), -1)


def all_trees(m, depth, root=""):
    yield [root]
    if len(root) < depth:
        for parts in product(*(list(all_trees(m, depth, root + str(s))) for s in range(m))):
            yield [state for part in parts for state in part]


def log_prior(tree, m, depth, beta):
    beta = 1 - 2.0 ** (1 - m) if beta is None else beta
    shallow = sum(len(state) < depth for state in tree)
    return (len(tree) - 1) / (m - 1) * math.log(1 - beta) + shallow * math.log(beta)


def enumerate_trees(log_pe, row_contexts, m, depth, beta):
    """The evidence, and each tree's log posterior. `log_pe` takes the rows of a state."""
    known = {}

    def of(state):
        if state not in known:
            rows = [t for t, context in enumerate(row_contexts) if context.startswith(state)]
            known[state] = log_pe(rows) if rows else 0.0
        return known[state]

    joint = {tuple(t): log_prior(t, m, depth, beta) + sum(map(of, t)) for t in all_trees(m, depth)}
    evidence = special.logsumexp(list(joint.values()))
    return evidence, {tree: value - evidence for tree, value in joint.items()}


def _moments(z, mean, cov):
    cov = np.asarray(cov, float)
    cov = cov if cov.ndim == 2 else np.eye(z.shape[1]) * cov
    return z @ np.broadcast_to(mean, z.shape[1]), z @ cov @ z.T


def ar_log_pe(y, z, tau, lam, mean=0.0, cov=1.0):
    """The values of a node are jointly Student t."""
    center, spread = _moments(z, mean, cov)
    return stats.multivariate_t(center, lam / tau * (np.eye(len(y)) + spread), df=2 * tau).logpdf(y)


def known_variance_log_pe(y, z, variance, mean=0.0, cov=1.0):
    center, spread = _moments(z, mean, cov)
    return stats.multivariate_normal(center, variance * np.eye(len(y)) + spread).logpdf(y)


def exact_ar_log_pe(y, z, tau, lam, cov=1.0):
    """The same, with the sums and the elimination in rational arithmetic."""
    rows = [[Fraction(value) for value in (*regressor, target)] for regressor, target in zip(z, y, strict=True)]
    k, n = z.shape[1], len(y)
    gram = [[sum(row[a] * row[b] for row in rows) for b in range(k + 1)] for a in range(k + 1)]
    log_det = 0.0
    for a in range(k):
        gram[a][a] += 1 / Fraction(cov)
    for a in range(k):
        log_det += math.log(gram[a][a] * Fraction(cov))
        for b in range(a + 1, k + 1):
            ratio = gram[b][a] / gram[a][a]
            gram[b] = [entry - ratio * pivot for entry, pivot in zip(gram[b], gram[a], strict=True)]
    shape = tau + n / 2
    constants = math.lgamma(shape) - math.lgamma(tau) + tau * math.log(lam) - n / 2 * math.log(2 * math.pi)
    return constants - log_det / 2 - shape * math.log(lam + float(gram[k][k]) / 2)


def categorical_log_pe(symbols, m, concentration):
    """The product of the sequential predictions."""
    counts, total = np.full(m, concentration), 0.0
    for symbol in symbols:
        total += math.log(counts[symbol] / counts.sum())
        counts[symbol] += 1
    return total


def arch_log_likelihood(a, y, z, df=math.inf):
    """z holds 1 and the squared lags; the errors have unit variance."""
    deviation = np.sqrt(z @ a)
    if math.isinf(df):
        return stats.norm.logpdf(y, scale=deviation).sum()
    return stats.t.logpdf(y, df, scale=deviation * math.sqrt(1 - 2 / df)).sum()


def arch_log_pe(y, z, floor, df=math.inf):
    """The Laplace value at the maximum that SciPy finds."""
    from scipy import optimize

    k = z.shape[1]
    found = optimize.minimize(
        lambda a: -arch_log_likelihood(a, y, z, df),
        np.r_[np.mean(y**2) / 2, np.full(k - 1, 0.5 / max(k - 1, 1))],
        method="L-BFGS-B",
        bounds=[(floor, None)] + [(0, 1)] * (k - 1),
        options={"ftol": 1e-15, "gtol": 1e-9},
    )
    scaled = z / (z @ found.x)[:, None] * np.r_[found.x[0], np.ones(k - 1)]
    information = 0.5 / (1 + 3 / df) * scaled.T @ scaled
    log_det = np.linalg.slogdet(information + 2 * math.pi * np.eye(k))[1]
    return -found.fun + (k / 2 - 1.5) * math.log(2 * math.pi) - log_det / 2
