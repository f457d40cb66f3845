"""A fitted model."""

import copy
import os
import threading
from collections.abc import Callable, Hashable, Iterable
from functools import wraps
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bctx_fast.bases.ar.priors import KnownVariance, NormalInverseGamma
from bctx_fast.data.series import gather
from bctx_fast.distributions.calibration import WINDOW
from bctx_fast.engine import search
from bctx_fast.features.history import Admitted, History
from bctx_fast.persistence.archive import write_archive
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.report.diagnostics import diagnose
from bctx_fast.report.summary import Summary
from bctx_fast.results import describing
from bctx_fast.results.asking import importance_of, questions_of
from bctx_fast.results.forecast import Forecast, forecast_of
from bctx_fast.results.in_sample import InSample
from bctx_fast.results.pits import after_update, training_pits, walked_pits
from bctx_fast.results.requests import check_companions, checked_request
from bctx_fast.results.trees import Draw, Tree, by_state, leaves_of, parameter_table, state_name, tree_of
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.journal import Journal
from bctx_fast.utils.lazy import Axes, pd
from bctx_fast.utils.parts import flatten
from bctx_fast.utils.runtime import collect_warnings, warn
from bctx_fast.utils.types import Floats, Seed, State

ModelT = TypeVar("ModelT", covariant=True)
Method = TypeVar("Method", bound=Callable[..., Any])


def _locked(method: Method) -> Method:
    """Updates take turns, and a reader never sees half of one."""

    @wraps(method)
    def locked(self: "Fit[Any]", *arguments: Any, **options: Any) -> Any:
        with self._lock:
            return method(self, *arguments, **options)

    return cast(Method, locked)


class Fit(Generic[ModelT]):
    """The posterior over trees and their parameters. Made by `model.fit(y)`.

    Where a fit holds several trees, `member=` picks one by its rank, and the default is the first.
    """

    def __init__(
        self,
        model: ModelT,
        tracker: Tracker,
        history: History,
        source: State | None = None,
        trained: int | None = None,
        pits: Floats | None = None,
    ) -> None:
        self._model, self._tracker, self._history, self._lock = model, tracker, history, threading.RLock()
        # How the command line read the series, so that it can read more in the same way.
        self._source = source
        # How many rows had been taken in before any update; and the latest transforms, once they have been asked for.
        self._trained, self._pits = tracker.rows if trained is None else trained, pits

    def _to_state(self) -> State:
        parts = {"model": self._model, "tracker": self._tracker, "history": self._history}
        return parts | {"source": self._source, "trained": self._trained, "pits": self._pits}

    @_locked
    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (
            self._model,
            self._tracker.copy(),
            copy.copy(self._history),
            self._source,
            self._trained,
            self._pits,
        )

    def __repr__(self) -> str:
        return f"Fit({self.model!r}, nobs={self.nobs}, log_evidence={self.log_evidence:.6g})"

    @property
    def model(self) -> ModelT:
        """The description that was fitted."""
        return self._model

    @property
    @_locked
    def log_evidence(self) -> float:
        """The log marginal likelihood of the scored values, over all trees and parameters, in nats.

        For a forest it is the summed one-step log density, which is in sample on the training values.
        """
        return self._tracker.log_evidence

    @property
    @_locked
    def nobs(self) -> int:
        """The number of scored values."""
        return self._tracker.nobs

    @property
    @_locked
    def thresholds(self) -> tuple[float, ...]:
        """The thresholds in use; in a forest, those of the first tree's questions."""
        return self._tracker.tree().thresholds

    @property
    @_locked
    def prior(self) -> NormalInverseGamma | KnownVariance | float | None:
        """The prior in use, with its defaults resolved; for symbols, the concentration."""
        return self._tracker.tree().base.prior

    @property
    def period(self) -> float:
        """The length in rows of the season that `AutoBCTAR` uses, or the shorter of two. 1 means none."""
        return min(self._tracker.posterior.periods, default=1)

    @property
    def alphabet(self) -> tuple[Hashable, ...] | None:
        """The label of each symbol of a discrete fit."""
        return None if self._history.alphabet is None else self._history.alphabet.labels

    @property
    def transform(self) -> str | None:
        """The name of the transform between the raw values and the modelled ones."""
        return None if self._history.transform is None else self._history.transform.name

    @property
    @_locked
    def settings(self) -> dict[str, Any]:
        """What a volatility model took from the training data, such as `df`, as arguments for its model."""
        return self._tracker.tree().base.settings()

    @property
    @_locked
    def unconverged(self) -> list[str]:
        """The contexts of the nodes whose estimate stopped at the cap on steps."""
        trie, base = self._tracker.tree()[:2]
        return sorted(state_name(search.context_of(trie, node), trie.m) for node in base.unconverged())

    @_locked
    def candidates(self) -> "pd.DataFrame":
        """The models that this fit averages, best first.

        `log_evidence` includes each one's first weight, so `posterior` follows it; `own_evidence` does not.
        """
        lines = self._tracker.members()
        table = pd.DataFrame(lines).rename(columns={"log_evidence": "own_evidence"})
        table.insert(3, "log_evidence", table["own_evidence"] + table.pop("log_prior"))
        return table[["base", "depth", "thresholds", "log_evidence", "posterior", "own_evidence"]]

    @_locked
    def map_tree(self, *, member: int | None = None) -> Tree:
        """The likeliest tree."""
        trie = self._tracker.tree(member).trie
        return tree_of(trie, leaves_of(trie))

    @_locked
    def top_trees(self, k: int = 5, *, member: int | None = None) -> list[Tree]:
        """The k likeliest trees, best first; fewer if there are not that many."""
        trie, k = self._tracker.tree(member).trie, checks.whole("k", k, 1, checks.MAX_STATES)
        return [tree_of(trie, leaves) for leaves in search.listed(search.best_trees(trie), k)]

    @_locked
    def sample_trees(self, n: int, seed: Seed = None, *, member: int | None = None) -> list[Tree]:
        """Exact, independent draws from the posterior."""
        trie, n = self._tracker.tree(member).trie, checks.whole("n", n, 0, checks.MAX_LISTED_STATES)
        return [tree_of(trie, leaves) for leaves in search.sample_trees(trie, n, checks.generator(seed))]

    @_locked
    def tree_posterior(self, states: Tree | Iterable[str], *, member: int | None = None) -> float:
        """The probability of any proper tree."""
        trie = self._tracker.tree(member).trie
        return tree_of(trie, leaves_of(trie, states)).posterior

    @_locked
    def params(
        self, tree: Tree | Iterable[str] | None = None, level: float = 0.95, *, member: int | None = None
    ) -> "pd.DataFrame":
        """A row for each state of `tree` (the MAP tree by default): count, estimates, credible intervals."""
        view = self._tracker.tree(member)
        return parameter_table(view, leaves_of(view.trie, tree), checks.probability("level", level))

    @_locked
    def sample_params(self, n: int, seed: Seed = None, *, member: int | None = None) -> list[Draw]:
        """Joint draws of a tree and its parameters."""
        (trie, base), rng, draws = self._tracker.tree(member)[:2], checks.generator(seed), []
        for leaves in search.sample_trees(trie, checks.whole("n", n, 0, checks.MAX_LISTED_STATES), rng):
            rows = [base.draw(*search.locate(trie, leaf), rng) for leaf in leaves]
            draws.append(Draw(tree_of(trie, leaves), by_state(trie, leaves, rows)))
        return draws

    @_locked
    def questions(self) -> "pd.DataFrame":
        """A forest's questions: a row for each tree and level, with the signal, its threshold and the gain in nats."""
        return questions_of(self._tracker)

    @_locked
    def importance(self) -> "pd.Series":
        """Each signal's share of a forest's gains. Where no question paid, "none" has it all."""
        return importance_of(self.questions())

    @_locked
    def explain(self, *, exog: ArrayLike | None = None, index: ArrayLike | None = None) -> "pd.DataFrame":
        """The states behind the next forecast, heaviest first: each in words, with its weight. The weights sum to 1."""
        from bctx_fast.results.explanation import explain

        return explain(
            self._tracker,
            self._history,
            checked_request(self._history, 1, "average", 1, 0, exog, None, index)[0].future,
        )

    def update(self, values: ArrayLike, exog: ArrayLike | None = None, context: ArrayLike | None = None) -> Self:
        """Append one value or many, in place. Dated values already held are skipped; revised ones are refused.

        After `transform=`, give raw values. A call that fails or is interrupted leaves the fit as it was.
        """
        with self._lock:
            history = self._history
            check_companions(history, "update", exog, context, history.columns.has_context)
            if (
                isinstance(values, float)
                and exog is context is history.alphabet
                and abs(values) <= checks.MAX_MAGNITUDE
            ):
                self._take(history.admit_one(values))
            else:
                self._take(history.admit(gather(values, exog, context, history.shape), history.takes_raw))
        return self

    def _take(self, admitted: Admitted) -> None:
        if not len(admitted.data.values):
            return
        journal = Journal()
        try:
            journal.keep(self._history)
            if self._pits is not None:
                journal.keep(self)
                self._pits = after_update(self._pits, self._tracker, admitted.data)
            self._tracker.absorb(admitted.data, journal)
            self._history.append(admitted)
            for note in admitted.notes:
                warn(note)
        except BaseException:
            journal.roll_back()
            raise

    @_locked
    def _moved_past(self, values: Any, exog: Any) -> "Fit[ModelT]":
        """A view in which the lags and the context have moved on, and the nodes have not."""
        history, tracker = copy.copy(self._history), self._tracker.fork()
        admitted = history.admit(gather(values, exog, None, history.shape), history.takes_raw)
        tracker.foresee(admitted.data, False)
        history.append(admitted)
        return Fit(self._model, tracker, history)

    def forecast(
        self,
        horizon: int = 1,
        method: str = "average",
        paths: int = 10_000,
        seed: Seed = 0,
        *,
        exog: ArrayLike | None = None,
        context: ArrayLike | None = None,
        index: ArrayLike | None = None,
        calibrate: bool = False,
    ) -> Forecast:
        """Forecast over all trees ("average"), or from the MAP tree and its estimates ("map").

        exog: a future row for each step. Dated rows are matched by date.
        context: the next horizon - 1 values of a context series. A forest can do without.
        index: the labels of the steps, where the calendar cannot know them.
        calibrate: correct quantiles and shortfall by how the last 1,000 one-step forecasts turned out.
        """
        with self._lock:
            request, origin = checked_request(self._history, horizon, method, paths, seed, exog, context, index)
            origin = origin._replace(floored=True) if self._tracker.never_negative else origin
            if calibrate is not False and checks.flag("calibrate", calibrate):
                ranked = np.sort(self._transforms())
                request, origin = request._replace(ranked=ranked), origin._replace(ranked=ranked)
            return forecast_of(*self._tracker.forecast(request), origin)

    def _transforms(self) -> Floats:
        """As a backtest from the end of the training values would have them."""
        if self._pits is None:
            data, model = self._history.everything("calibrate=True"), cast(Any, self._model)
            hold_back = len(data.values) - self._tracker.rows
            training, later = data.part(0, hold_back + self._trained), data.part(hold_back + self._trained)
            pits = np.zeros(0)
            if len(later.present(later.values)) < WINDOW:
                pits = training_pits(lambda rows: model._train_on(self._history, rows, None), training)
            if len(later.values):
                with collect_warnings():
                    pits = np.append(pits, walked_pits(model._train_on(self._history, training, hold_back), later))
            self._pits = pits[-WINDOW:]
        return self._pits

    @_locked
    def simulate(
        self, n: int, seed: Seed = None, *, exog: ArrayLike | None = None, context: ArrayLike | None = None
    ) -> NDArray[Any]:
        """One path of n values from the MAP tree and its estimates, carrying on from the series."""
        request = checked_request(self._history, checks.whole("n", n, 1), "map", 1, seed, exog, context)[0]
        path = self._tracker.paths(request._replace(tame=False)).samples[:, 0]
        if np.abs(path).max() > checks.MAX_MAGNITUDE:
            raise InputError("The MAP model is explosive, and this path overflowed. Simulate fewer values.")
        return path if self._history.alphabet is None else self._history.alphabet.decode(path)

    def _in_sample(self, needed_by: str, member: int | None = None) -> InSample:
        return InSample(self._tracker, self._history.everything(needed_by), member)

    @_locked
    def state_sequence(self, *, member: int | None = None) -> "pd.Series | NDArray[Any]":
        """The MAP state of each value after those held back: a Series if the data was one, and otherwise an array."""
        sample = self._in_sample("state_sequence", member)
        return sample.labelled(sample.states(), "state")

    @_locked
    def residuals(self) -> "pd.Series | Floats":
        """Each value less its mean, over its deviation, under its MAP state's estimates. NaN where it was missing."""
        sample = self._in_sample("residuals")
        return sample.labelled(sample.residuals(), "residual")

    @_locked
    def diagnostics(self, lags: int = 10) -> "pd.DataFrame":
        """Ljung-Box, ARCH-LM and PIT tests of the residuals. A small p-value speaks against the model."""
        return diagnose(self._in_sample("diagnostics").errors(), lags)

    @_locked
    def summary(self) -> Summary:
        """The fit in words and figures: text, with HTML in a notebook."""
        return describing.summary_of(type(self.model).__name__, self._tracker, self._history)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @_locked
    def plot(self, kind: str = "tree", ax: Axes | None = None, *, member: int | None = None) -> Axes:
        """Draw the "tree", the series coloured by its "states", its "volatility", or "diagnostics".

        A forest also draws its "importance", and `AutoBCTAR` its "components". Returns the first Axes.
        """
        from bctx_fast.results.pictures import draw

        return draw(kind, self._tracker, self._history, member, ax)

    @_locked
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load` opens. An existing file is replaced whole, or not at all."""
        write_archive(flatten({"fit": self._to_state()}), path)
