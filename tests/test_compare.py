import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bctx_fast as bx


def test_the_papers_table_gives_the_papers_ranks(shared):
    result = bx.compare(pd.read_csv(shared / "replication" / "table3_published.csv"), higher_is_better=True)
    assert result.ranks.round(2).tolist() == [1.67, 2.81, 2.67, 2.86]
    assert (round(result.statistic, 2), round(result.p_value, 4)) == (12.03, 0.0073)


def test_friedman_matches_scipy_and_nemenyi_matches_the_tables(rng):
    scores = pd.DataFrame((rng.normal(size=(30, 4)) + np.arange(4) / 2).round(), columns=list("abcd"))
    result = bx.compare(scores, higher_is_better=False, level=0.95)
    assert (result.statistic, result.p_value) == pytest.approx(stats.friedmanchisquare(*scores.to_numpy().T))
    assert result.critical_distance == pytest.approx(2.569 * np.sqrt(4 * 5 / (6 * 30)), rel=1e-3)
    apart = np.abs(result.ranks.to_numpy()[:, None] - result.ranks.to_numpy()) > result.critical_distance
    assert apart.any() and np.array_equal(result.pairwise < 0.05, apart)
    assert bx.compare(scores, True).ranks.to_numpy() == pytest.approx(5 - result.ranks.to_numpy())
    assert bx.compare(np.ones((3, 2)), True).p_value == 1


def test_bad_scores_are_refused():
    with pytest.raises(ValueError, match="no score"):
        bx.compare({"a": [1, np.nan], "b": [1, 2]}, True)
    with pytest.raises(ValueError, match="at least two"):
        bx.compare({"a": [1, 2]}, True)


def test_diebold_mariano(y):
    from statsmodels.api import OLS

    tree, line = bx.backtest(bx.BCTAR(thresholds=0), y), bx.backtest(bx.BCTAR(depth=0), y)
    result = bx.diebold_mariano(tree, line.to_frame())
    assert (result.statistic, result.p_value) == pytest.approx(stats.ttest_rel(line.log_density, tree.log_density))
    gaps = (tree.actual - tree.mean) ** 2 - (line.actual - line.mean) ** 2
    robust = OLS(gaps, np.ones(200)).fit(cov_type="HAC", cov_kwds={"maxlags": 3, "use_correction": True})
    assert bx.diebold_mariano(tree, line, "squared", 3).statistic == pytest.approx(robust.tvalues[0])
    assert bx.diebold_mariano(tree, tree).p_value == 1
    with pytest.raises(ValueError, match="different values"):
        bx.diebold_mariano(tree, bx.backtest(bx.BCTAR(), y, 100))
