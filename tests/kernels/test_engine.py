"""The CTW recursions, top k and sampling, against enumerating every tree."""

import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bctx_fast as bx
from bctx_fast.engine import draws, passes
from bctx_fast.engine.census import Census
from bctx_fast.engine.trie import Contexts, Trie
from tests import naive

pytestmark = pytest.mark.filterwarnings("ignore:The thresholds")
SHAPES = st.sampled_from([(2, 0), (2, 1), (2, 2), (2, 3), (2, 4), (3, 1), (3, 2), (4, 2)])
BETAS = st.sampled_from([None, 0.01, 0.1, 0.3, 0.5, 0.9])


def small_case(seed, m, depth, beta, n, order=1, ties="upper"):
    """A fit of n random values, with the log evidence and each tree's log posterior by enumeration."""
    y = np.random.default_rng(seed).normal(size=n + 4).round(1)
    thresholds = np.linspace(-1, 1, m + 1)[1:-1].round(1).tolist()
    model = bx.BCTAR(order, depth, thresholds, prior=bx.NormalInverseGamma(1.5, 0.4), beta=beta, ties=ties)
    z = naive.regressors(y, order, 4)
    contexts = naive.contexts(y, thresholds, depth, 4, ties)[:-1]
    oracle = naive.enumerate_trees(lambda r: naive.ar_log_pe(y[4:][r], z[r], 1.5, 0.4), contexts, m, depth, beta)
    return model.fit(y, hold_back=4), *oracle


@given(
    st.integers(0, 999),
    SHAPES,
    BETAS,
    st.integers(1, 30),
    st.integers(0, 3),
    st.sampled_from(["upper", "lower"]),
)
def test_evidence_and_best_trees_match_enumeration(seed, shape, beta, n, order, ties):
    fit, evidence, posteriors = small_case(seed, *shape, beta, n, order, ties)
    assert fit.log_evidence == pytest.approx(evidence, rel=1e-10)
    ranked = sorted(posteriors.values(), reverse=True)
    top = fit.top_trees(40)
    assert [tree.log_posterior for tree in top] == pytest.approx(ranked[:40], abs=1e-8)
    assert len(set(top)) == len(top)
    assert top[0] == fit.map_tree()
    for tree in top:
        assert posteriors[tuple(tree.states)] == pytest.approx(tree.log_posterior, abs=1e-8)
        assert fit.tree_posterior(tree.states[::-1]) == pytest.approx(tree.posterior)


@pytest.mark.parametrize(("m", "depth", "beta", "n"), [(2, 3, None, 25), (2, 3, 0.2, 4), (3, 2, 0.3, 6)])
def test_sampled_trees_have_the_posterior_frequencies(m, depth, beta, n):
    fit, _, posteriors = small_case(3, m, depth, beta, n)
    counts = Counter(tuple(tree.states) for tree in fit.sample_trees(5000, seed=0))
    for tree, log_posterior in posteriors.items():
        assert stats.binomtest(counts[tree], 5000, math.exp(log_posterior)).pvalue > 1e-4


def test_simulated_paths_meet_states_with_their_posterior_weights():
    fit, _, _ = small_case(3, 2, 4, 0.3, 8)
    trie = fit._tracker.posterior.trie
    symbols = fit._tracker.cursor.symbols
    keys = np.random.default_rng(0).integers(0, 2**64, 40_000, dtype=np.uint64)
    nodes = np.array([draws.draw_state(trie.arrays, symbols, len(symbols), key, False)[0] for key in keys])
    path = trie.find_paths(Contexts(symbols, 1, 1))
    weights = np.exp(trie.weigh(path, False))
    for node in np.unique(path):
        assert np.mean(nodes == node) == pytest.approx(weights[path == node].sum(), abs=0.01)


@pytest.mark.parametrize("shape", [0.3, 1.5, 40.0])
def test_keyed_draws_have_their_distributions(shape, rng):
    keys = rng.integers(0, 2**64, 5000, dtype=np.uint64)
    assert stats.kstest([draws.gamma(key, shape) for key in keys], stats.gamma(shape).cdf).pvalue > 1e-3
    assert stats.kstest([draws.normal(key) for key in keys], "norm").pvalue > 1e-3


def test_a_tie_prunes():
    # One value gives the root and its only child the same Pe.
    assert bx.BCTAR(0, 1, 0.0, beta=0.5).fit([1.0, -2.0]).map_tree().states == [""]


@given(st.integers(0, 999), SHAPES, BETAS, st.sampled_from([0.5, 2.0]))
def test_discrete_model_matches_enumeration(seed, shape, beta, concentration):
    m, depth = shape
    symbols = np.random.default_rng(seed).integers(0, m, 30)
    contexts = naive.contexts(symbols, range(1, m), depth, depth)[:-1]
    evidence, posteriors = naive.enumerate_trees(
        lambda rows: naive.categorical_log_pe(symbols[depth:][rows], m, concentration),
        contexts,
        m,
        depth,
        beta,
    )
    fit = bx.BCT(depth, m, concentration, beta).fit(symbols)
    assert fit.log_evidence == pytest.approx(evidence, rel=1e-10)
    assert fit.map_tree().log_posterior == pytest.approx(max(posteriors.values()), abs=1e-8)


@pytest.mark.parametrize(("m", "depth"), [(2, 64), (5, 20), (100, 3)])
def test_the_trie_holds_just_the_contexts_seen(m, depth, rng):
    symbols = rng.integers(0, m, 1500)
    seen = {tuple(symbols[t - d : t]) for t in range(depth, len(symbols)) for d in range(depth + 1)}
    assert bx.BCT(depth, m).fit(symbols)._tracker.posterior.trie.size == len(seen) + 1


def test_the_census_estimates_the_number_of_nodes(rng):
    symbols = rng.integers(0, 3, 20_000).astype(np.uint8)
    assert Census(20).add(symbols) == pytest.approx(bx.BCT(20).fit(symbols)._tracker.posterior.trie.size, rel=0.05)


def test_a_deep_model_of_periodic_data_stays_small():
    fit = bx.BCT(256).fit(np.arange(300_000) % 3)
    assert fit._tracker.posterior.trie.size == 3 * 256 + 2
    assert fit.map_tree().states == ["0", "1", "2"]


@given(st.lists(st.integers(2, 4), min_size=1, max_size=3), st.integers(0, 99))
def test_each_level_has_its_own_symbols_and_masked_rows_count_for_nothing(widths, seed):
    rng = np.random.default_rng(seed)
    depth = len(widths)
    table = rng.integers(0, widths, (12, depth))
    scored = rng.random(12) < 0.7
    gains = rng.normal(size=12)
    trie = Trie(tuple(widths), 0.4)
    leaves = trie.route(Contexts(table[:, ::-1].astype(np.uint8).ravel(), depth, 12), scored)
    for path, gain in zip(trie.paths_to(leaves[scored]), gains[scored], strict=True):
        trie.scores[path, passes.PE] += gain * np.arange(1, depth + 2)
    trie.refresh(trie.all_nodes())

    def evidence(context):
        in_context = (table[:, : len(context)] == context).all(axis=1)
        own = math.exp((len(context) + 1) * gains[scored & in_context].sum())
        if len(context) == depth:
            return own
        return 0.4 * own + 0.6 * math.prod(evidence((*context, symbol)) for symbol in range(widths[len(context)]))

    assert not leaves[~scored].any()
    assert trie.log_evidence == pytest.approx(math.log(evidence(())))
