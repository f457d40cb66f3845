"""A fitted model."""

import os
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from bctx_fast import _checks
from bctx_fast._core import Core, Outlook
from bctx_fast._data.alphabet import Alphabet
from bctx_fast._data.history import History
from bctx_fast._data.series import Observed, as_exog, as_vector, check_finite, gather
from bctx_fast._distributions.mixture import Mixture, join_parameters
from bctx_fast._engine import search
from bctx_fast._engine.search import Context
from bctx_fast._ensemble import Ensemble, normalised
from bctx_fast._types import Floats, Parameters
from bctx_fast.bases.nodes import Paths
from bctx_fast.forecast import Forecast, SymbolForecast
from bctx_fast.trees import Tree, parse_tree, state_name

if TYPE_CHECKING:
    from bctx_fast.models.base import Model
    from bctx_fast.report.summary import Summary

METHODS = ("average", "map")
# Longer updates work on a copy, so that Ctrl-C leaves the fit as it was.
_IN_PLACE = 4096


class Draw(NamedTuple):
    """A tree from the posterior, and a DataFrame of parameters drawn for its states."""

    tree: Tree
    params: Any


class Fit:
    """The posterior over trees and their parameters. Made by `model.fit(y)`.

    Where a model averages several candidates, trees and parameters are those of the likeliest.
    """

    def __init__(self, model: "Model", core: Core | Ensemble, history: History, alphabet: Alphabet | None) -> None:
        self.model = model
        self._core, self._history, self._alphabet = core, history, alphabet
        # How the command line read the series, so that it can read more in the same way.
        self._source: dict[str, Any] | None = None

    def __repr__(self) -> str:
        return f"Fit({self.model!r}, nobs={self.nobs}, log_evidence={self.log_evidence:.6g})"

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood of the scored values, over all trees and parameters, in nats."""
        return self._core.log_evidence

    @property
    def nobs(self) -> int:
        return self._core.nobs

    @property
    def thresholds(self) -> tuple[float, ...]:
        return self._core.lead.thresholds

    @property
    def prior(self) -> Any:
        return self._core.lead.nodes.prior

    @property
    def alphabet(self) -> tuple[Any, ...] | None:
        """The label of each symbol of a discrete fit."""
        return None if self._alphabet is None else self._alphabet.labels

    @property
    def settings(self) -> dict[str, Any]:
        """What a volatility model took from the training data, such as `df`, as arguments for its model."""
        return self._core.lead.nodes.notes()

    @property
    def unconverged(self) -> list[str]:
        """The contexts of the nodes whose estimate stopped at the cap on steps."""
        lead = self._core.lead
        return sorted(state_name(search.context_of(lead.trie, node), lead.trie.m) for node in lead.nodes.unconverged())

    def candidates(self) -> Any:
        """The models that this fit averages, with their posterior, best first."""
        import pandas as pd

        core = self._core if isinstance(self._core, Ensemble) else Ensemble([self._core], np.zeros(1))
        rows = [(m.nodes.description, m.trie.depth, m.thresholds, m.log_evidence) for m in core.members]
        table = pd.DataFrame(rows, columns=["base", "depth", "thresholds", "log_evidence"])
        table["posterior"] = np.exp(normalised(core.log_joint()))
        return table.sort_values("posterior", ascending=False, kind="stable", ignore_index=True)

    def map_tree(self) -> Tree:
        return self._tree(self._leaves(None))

    def top_trees(self, k: int = 5) -> list[Tree]:
        """The k likeliest trees, best first; fewer if there are not that many."""
        best = islice(search.best_trees(self._core.lead.trie), _checks.whole("k", k, 1, _checks.MAX_STATES))
        return [self._tree(leaves) for leaves in best]

    def sample_trees(self, n: int, seed: Any = None) -> list[Tree]:
        """Exact, independent draws from the posterior."""
        return [self._tree(leaves) for leaves in self._sample_leaves(n, _checks.generator(seed))]

    def tree_posterior(self, states: Any) -> float:
        return self._tree(self._leaves(states)).posterior

    def params(self, tree: Any = None, level: float = 0.95) -> Any:
        """A row for each state of `tree` (the MAP tree by default): count, estimates, credible intervals."""
        _checks.probability("level", level)
        lead, leaves, rows = self._core.lead, self._leaves(tree), []
        for leaf in leaves:
            node, seen = search.locate(lead.trie, leaf)
            row: dict[str, float] = {"count": lead.nodes.count(node)}
            for name, (value, lower, upper) in lead.nodes.estimates(node, seen, level).items():
                row |= {name: value, f"{name}_lower": lower, f"{name}_upper": upper}
            rows.append(row)
        return self._by_state(leaves, rows)

    def sample_params(self, n: int, seed: Any = None) -> list[Draw]:
        """Joint draws of a tree and its parameters."""
        lead, rng, draws = self._core.lead, _checks.generator(seed), []
        for leaves in self._sample_leaves(n, rng):
            rows = [lead.nodes.draw(*search.locate(lead.trie, leaf), rng) for leaf in leaves]
            draws.append(Draw(self._tree(leaves), self._by_state(leaves, rows)))
        return draws

    def _sample_leaves(self, n: int, rng: np.random.Generator) -> list[list[Context]]:
        trie = self._core.lead.trie
        return [search.sample_tree(trie, rng) for _ in range(_checks.whole("n", n, 0, _checks.MAX_SIMULATED))]

    def _leaves(self, tree: Any) -> list[Context]:
        trie = self._core.lead.trie
        return next(search.best_trees(trie)) if tree is None else parse_tree(tree, trie.m, trie.depth)

    def _tree(self, leaves: list[Context]) -> Tree:
        trie = self._core.lead.trie
        states = sorted(state_name(leaf, trie.m) for leaf in leaves)
        return Tree(states, max(map(len, leaves)), search.log_posterior(trie, leaves))

    def _by_state(self, leaves: list[Context], rows: list[dict[str, float]]) -> Any:
        import pandas as pd

        m = self._core.lead.trie.m
        table = pd.DataFrame(rows, index=pd.Index([state_name(leaf, m) for leaf in leaves], name="state"))
        return table.sort_index() if m > 10 else table

    def update(self, values: Any, exog: Any = None, context: Any = None) -> Self:
        """Append one value or many, in place. Dated values already held are skipped; revised ones are refused."""
        history = self._history
        self._check_companions("update", exog, context, history.has_context)
        if isinstance(values, float) and exog is context is self._alphabet and abs(values) <= _checks.MAX_MAGNITUDE:
            data = Observed(np.array([values]))
        else:
            data = check_finite(history.unseen(gather(values, exog, context, self._alphabet, history.exog_names)))
        if n := len(data.values):
            core = self._core if self._core.additive and n <= _IN_PLACE else self._core.copy()
            core.absorb(data)
            history.append(data)
            self._core = core
        return self

    def _check_companions(self, action: str, exog: Any, context: Any, needs_context: bool) -> None:
        if exog is None and self._history.exog_names:
            raise ValueError(f"This fit has exog, so {action} needs exog= with a row for each value.")
        if context is None and needs_context:
            raise ValueError(f"This fit has a context series, so {action} needs its values in context=.")
        if (exog is not None and not self._history.exog_names) or (
            context is not None and not self._history.has_context
        ):
            raise ValueError(f"This fit was made without that exog or context. Leave it out of {action}.")

    def forecast(
        self,
        horizon: int = 1,
        method: str = "average",
        paths: int = 10_000,
        seed: Any = 0,
        *,
        exog: Any = None,
        context: Any = None,
    ) -> Forecast:
        """Forecast over all trees ("average"), or from the MAP tree and its estimates ("map").

        A fit with exog needs a future row for each step, and one with a context series needs its
        next horizon - 1 values.
        """
        outlook = self._outlook(horizon, method, paths, seed, exog, context)
        return self._forecast(outlook, *self._core.look_forward(outlook))

    def _forecast(self, outlook: Outlook, first: Mixture, paths: Paths | None) -> Forecast:
        forecast = Forecast(first, paths, self._history.frontier, (outlook.paths, outlook.seed))
        return forecast if self._alphabet is None else SymbolForecast(forecast, self._alphabet)

    def simulate(self, n: int, seed: Any = None, *, exog: Any = None, context: Any = None) -> Any:
        """One path of n values from the MAP tree and its estimates, carrying on from the series."""
        outlook = self._outlook(_checks.whole("n", n, 1), "map", 1, seed, exog, context)
        path = self._core.lead.simulate(outlook).samples[0]
        if np.abs(path).max() > _checks.MAX_MAGNITUDE:
            raise ValueError("The MAP model is explosive, and this path overflowed. Simulate fewer values.")
        return path if self._alphabet is None else self._alphabet.decode(path)

    def _outlook(self, horizon: int, method: str, paths: int, seed: Any, exog: Any, context: Any) -> Outlook:
        use_map = _checks.one_of("method", method, METHODS) == "map"
        steps, paths = _checks.whole("horizon", horizon, 1), _checks.whole("paths", paths, 1)
        _checks.simulation_size(paths, steps)
        self._check_companions("a forecast", exog, context, self._history.has_context and steps > 1)
        if exog is not None:
            exog = as_exog(exog, steps, self._history.exog_names)[0]
        if context is not None:
            context = as_vector(context, "context", self._alphabet)
            if len(context) not in (steps - 1, steps):
                raise ValueError(f"context has {len(context)} values, and {steps} steps need the next {steps - 1}.")
        if exog is not None or context is not None:
            check_finite(Observed(np.zeros(0), exog, context))
        return Outlook(steps, paths, use_map, seed, exog, context)

    def state_sequence(self) -> Any:
        """The MAP state of each scored value: a Series if the data was one, and otherwise an array."""
        lead = self._core.lead
        nodes = np.concatenate([nodes for nodes, _ in lead.replay(self._history.everything("state_sequence"))])
        distinct, codes = np.unique(nodes, return_inverse=True)
        names = [state_name(search.context_of(lead.trie, node), lead.trie.m) for node in distinct.tolist()]
        return self._labelled(np.array(names, object)[codes], "state")

    def residuals(self) -> Any:
        """Each scored value less its mean, over its deviation, under its MAP state's estimates."""
        family = self._core.lead.nodes.family
        values, parameters = self._in_sample("residuals")
        return self._labelled((values - family.mean(parameters)) / np.sqrt(family.variance(parameters)), "residual")

    def diagnostics(self, lags: int = 10) -> Any:
        """Ljung-Box, ARCH-LM and PIT tests of the residuals. A small p-value speaks against the model."""
        from bctx_fast.report.diagnostics import diagnose, in_sample_pit

        return diagnose(in_sample_pit(self), np.asarray(self.residuals()), lags)

    def _in_sample(self, needed_by: str) -> tuple[Floats, Parameters]:
        """The scored values, and their distributions under the MAP tree."""
        lead, data = self._core.lead, self._history.everything(needed_by)
        parts = [lead.nodes.predict(nodes[:, None], rows, True) for nodes, rows in lead.replay(data)]
        return data.values[-self.nobs :], join_parameters(parts)

    def _labelled(self, values: Any, name: str) -> Any:
        labels = self._history.held().labels
        if labels is None:
            return values
        import pandas as pd

        return pd.Series(values, labels[-self.nobs :], name=name)

    def summary(self) -> "Summary":
        """The fit in words and figures: text, with HTML in a notebook."""
        from bctx_fast.report.summary import summarise

        return summarise(self)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def plot(self, kind: str = "tree", ax: Any = None) -> Any:
        """Draw the "tree", the series coloured by its "states", its "volatility", or "diagnostics".

        Returns the Axes, or for diagnostics the first of four.
        """
        from bctx_fast.report.plots import plot_fit

        return plot_fit(self, kind, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load` opens. An existing file is replaced whole, or not at all."""
        from bctx_fast.io.saving import save

        save(self, path)
