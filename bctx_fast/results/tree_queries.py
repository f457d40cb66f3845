"""The members of a fit that read its trees and their parameters."""

import threading
from collections.abc import Iterable
from typing import Any

from bctx_fast.bases.ar.priors import KnownVariance, NormalInverseGamma
from bctx_fast.engine import search
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.results.asking import importance_of, questions_of
from bctx_fast.results.locking import locked
from bctx_fast.results.trees import Draw, Tree, by_state, leaves_of, parameter_table, state_name, tree_of
from bctx_fast.results.units import Subject
from bctx_fast.utils import checks
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.types import Floats, Seed


class TreeQueries:
    """The part of `Fit` that describes what was learnt, and needs nothing of the series."""

    _tracker: Tracker
    _lock: threading.RLock

    @property
    def _subject(self) -> Subject:
        """The series that descriptions are of."""
        return Subject()

    @property
    def _has_covariates(self) -> bool:
        """Whether the fit has exog or a context series."""
        return False

    @property
    @locked
    def thresholds(self) -> tuple[float, ...]:
        """The thresholds that turn values into symbols, in the leading tree.

        For a forest they are the cuts of that tree's questions, each on its own signal: see `questions`. They are
        empty where a seasonal model leads in `AutoBCTAR`, as it has no contexts.
        """
        return self._tracker.tree().thresholds

    @property
    @locked
    def prior(self) -> NormalInverseGamma | KnownVariance | float | None:
        """The prior of the leading tree's base model, with its defaults resolved.

        For symbols it is the Dirichlet concentration. It is None where there is no such prior to set, as in a
        built-in forest or a seasonal model.
        """
        return self._tracker.tree().base.prior

    @property
    @locked
    def settings(self) -> dict[str, Any]:
        """What a volatility model took from the training data, such as `df`, as arguments for its model.

        A volatility forest has only `df`. For models of the mean or of symbols, it is empty.
        """
        return self._tracker.tree().base.settings()

    @property
    @locked
    def unconverged(self) -> list[str]:
        """The contexts of the nodes whose estimate stopped at the cap on iterations.

        Only `BCTARCH` and `BCTVolatility` estimate their nodes by iteration. For other built-in models it is empty.
        """
        view = self._tracker.tree()
        return sorted(state_name(search.context_of(view.trie, node), view.trie.m) for node in view.base.unconverged())

    @locked
    def candidates(self) -> "pd.DataFrame":
        """The models that this fit averages, best first. The row numbers are the values of `member`.

        Returns
        -------
        DataFrame
            The columns are `base`, `depth`, `thresholds`, `log_evidence`, `posterior` and `own_evidence`.
            `own_evidence` is a candidate's log marginal likelihood, and `log_evidence` adds its log prior weight, so
            `posterior` is proportional to exp(`log_evidence`).

        Notes
        -----
        A forest on a named base adds its trees up, and does not average them. Each row is a tree, `posterior` is its
        share of the evidence gained by all questions (not a probability: every tree is used), and `log_evidence` is
        its gain over its own root node. On a base of your own, the trees are averaged equally.
        """
        table = pd.DataFrame(self._tracker.members())
        table["own_evidence"] = table["log_evidence"]
        table["log_evidence"] = table["own_evidence"] + table["log_prior"]
        return table[["base", "depth", "thresholds", "log_evidence", "posterior", "own_evidence"]]

    @locked
    def map_tree(self, *, member: int | None = None) -> Tree:
        """The maximum a posteriori (MAP) tree. That of a seasonal model is the root alone.

        Parameters
        ----------
        member : int, optional
            A row of `candidates`. By default, the first.

        Returns
        -------
        Tree
        """
        trie = self._tracker.tree(member).trie
        return tree_of(trie, leaves_of(trie))

    @locked
    def top_trees(self, k: int = 5, *, member: int | None = None) -> list[Tree]:
        """The trees with the highest posterior probabilities.

        Parameters
        ----------
        k : int
            How many to list.
        member : int, optional
            A row of `candidates`. By default, the first.

        Returns
        -------
        list of Tree
            Best first. It is shorter than k if there are not that many trees.
        """
        trie = self._tracker.tree(member).trie
        count = checks.whole("k", k, 1, checks.MAX_STATES)
        return [tree_of(trie, leaves) for leaves in search.listed(search.best_trees(trie), count)]

    @locked
    def sample_trees(self, n: int, seed: Seed = None, *, member: int | None = None) -> list[Tree]:
        """Exact, independent draws from the posterior over trees.

        Parameters
        ----------
        n : int
            The number of draws.
        seed : int or Generator, optional
            By default, the draws differ on each call.
        member : int, optional
            A row of `candidates`. By default, the first.

        Returns
        -------
        list of Tree
        """
        trie = self._tracker.tree(member).trie
        count = checks.whole("n", n, 0, checks.MAX_LISTED_STATES)
        return [tree_of(trie, leaves) for leaves in search.sample_trees(trie, count, checks.generator(seed))]

    @locked
    def tree_posterior(self, states: Tree | Iterable[str], *, member: int | None = None) -> float:
        """The posterior probability of a tree T: prior(T) P(y | T) / P(y).

        Parameters
        ----------
        states : Tree or iterable of str
            The leaves of a proper tree, such as ["0", "10", "11"].
        member : int, optional
            A row of `candidates`. By default, the first.

        Returns
        -------
        float
        """
        trie = self._tracker.tree(member).trie
        return tree_of(trie, leaves_of(trie, states)).posterior

    @locked
    def params(
        self, tree: Tree | Iterable[str] | None = None, level: float = 0.95, *, member: int | None = None
    ) -> "pd.DataFrame":
        """The estimates in each state of a tree.

        Parameters
        ----------
        tree : Tree or iterable of str, optional
            By default, the MAP tree.
        level : float
            The probability of the credible intervals.
        member : int, optional
            A row of `candidates`. By default, the first.

        Returns
        -------
        DataFrame
            A row for each state: `count`, and for each parameter the columns `name`, `name_lower` and `name_upper`.
            In a forest, these are what the state adds to the forecast of the trees before it.
        """
        view = self._tracker.tree(member)
        return parameter_table(view, leaves_of(view.trie, tree), checks.probability("level", level), self._subject)

    @locked
    def sample_params(self, n: int, seed: Seed = None, *, member: int | None = None) -> list[Draw]:
        """Joint draws of a tree and its parameters from the posterior.

        Parameters
        ----------
        n : int
            The number of draws.
        seed : int or Generator, optional
            By default, the draws differ on each call.
        member : int, optional
            A row of `candidates`. By default, the first.

        Returns
        -------
        list of Draw
            Each has a `tree`, and `params`: a DataFrame with a row for each of its states.
        """
        view = self._tracker.tree(member)
        rng = checks.generator(seed)
        count = checks.whole("n", n, 0, checks.MAX_LISTED_STATES)
        draws = []
        for leaves in search.sample_trees(view.trie, count, rng):
            rows = [view.base.draw(*search.locate(view.trie, leaf), rng) for leaf in leaves]
            draws.append(Draw(tree_of(view.trie, leaves), by_state(view.trie, leaves, rows, self._subject)))
        return draws

    @locked
    def entropy_rate(self, samples: int = 1000, seed: Seed = 0, *, member: int | None = None) -> Floats:
        """Draws from the posterior of the entropy rate: the mean entropy of a value, given all earlier ones.

        Each draw takes a tree and its parameters from the posterior, and averages over the stationary distribution
        of their states. That is solved for in a chain of symbols with up to 400 states, and otherwise simulated.
        Forests, seasonal models, custom bases, and fits with exog or a context raise an `InputError`.

        Parameters
        ----------
        samples : int
            The number of draws.
        seed : int, Generator or None
            Seeds the draws.
        member : int, optional
            A row of `candidates`. By default, the first.

        Returns
        -------
        ndarray of shape (samples,)
            In nats a value. For real values it is a differential entropy, in the units of the modelled series.
        """
        from bctx_fast.results.entropy import entropy_rates

        count = checks.whole("samples", samples, 1, checks.MAX_LISTED_STATES)
        view = self._tracker.tree(member)
        return entropy_rates(view, self._has_covariates, self._tracker.nobs, count, checks.generator(seed))

    @locked
    def questions(self) -> "pd.DataFrame":
        """The questions that a `BCTForest` learnt. Other models have none, and raise an `InputError`.

        Returns
        -------
        DataFrame
            A row for each `tree` and `level`: the `signal`, its `threshold`, the `gain` in nats, the `question` in
            words, and what the tree `forecasts`. A threshold is on the scale that its signal's name says: a ratio is
            not in logs, and a return of 1% is 0.01.
        """
        return questions_of(self._tracker, self._subject)

    @locked
    def importance(self) -> "pd.Series":
        """Each signal's share of a `BCTForest`'s gains. Other models have none, and raise an `InputError`.

        Returns
        -------
        Series
            Shares by signal, largest first, which sum to 1. If no question gained anything, "none" has it all.
        """
        return importance_of(self.questions())
