"""A search as a model, so that a backtest can repeat it on the values before each test."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed, check_length, check_varies
from bctx_fast.features.calendar import Calendar
from bctx_fast.features.history import History
from bctx_fast.models.base import Model, checked_model
from bctx_fast.posterior.average import Average, normalised
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.selection.searchers import Searcher, searcher_for
from bctx_fast.selection.space import build_space
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.types import Floats, Ints
from bctx_fast.utils.workers import current_workers

# The share of the posterior that an average of candidates may leave out.
_LEFT_OUT = 1e-6
# Each candidate in a backtest's average is walked through the test on its own, so it has no more than this many.
_MOST_WALKED = 100
# A backtest warns if that limit leaves out more than this share of the posterior.
_NOTABLE_SHARE = 0.05


def worth_averaging(log_evidence: Floats) -> Ints:
    """The best candidates, best first, that hold all but a negligible share of the posterior."""
    ranking = np.argsort(-log_evidence, kind="stable")
    worst_first = np.exp(normalised(log_evidence))[ranking[::-1]]
    return ranking[: np.count_nonzero(worst_first.cumsum() > _LEFT_OUT)]


class SearchArguments(NamedTuple):
    """What `select` was asked, apart from the data. `axes` has its arguments that say what to search."""

    axes: dict[str, Any]
    hold_back: int | None = None
    transform: str | None = None
    has_exog: bool = False
    has_context: bool = False
    # False for a search that is only described, and so suits any inputs.
    was_run: bool = True

    def check_same_inputs(self, transform: str | None, exog: object, context: object) -> None:
        """Refuse a backtest on other inputs than the search had, since its grid and priors are in their units."""
        if self.was_run and transform != self.transform:
            raise InputError(
                f"The search had transform={self.transform!r}, and the backtest has {transform!r}. Give both the same."
            )
        if self.has_exog and exog is None:
            raise InputError("The search had exog. Give it to the backtest too.")
        if self.has_context and context is None:
            raise InputError("The search had a context. Give it to the backtest too.")

    def described(self, model: object) -> str:
        """As a call of `select`."""
        given = [f"{name}={value!r}" for name, value in self.axes.items() if value is not None]
        return f"select({', '.join([repr(model), 'y', *given])})"


@dataclass(frozen=True, eq=False, repr=False)
class Search(Model):
    """A model, and what to search of it. It holds no data.

    Training runs the search, and averages the candidates by their evidence. Later values move their weights.
    """

    model: Any
    _search_arguments: SearchArguments

    _not_searched = "is a search already."

    def __post_init__(self) -> None:
        if reason := checked_model(self.model)._not_searched:
            raise InputError(f"{type(self.model).__name__} {reason}")
        for name in ("_takes_exog", "_wide_context", "_models_returns"):
            self._set(name, getattr(self.model, name))

    def __repr__(self) -> str:
        return self._search_arguments.described(self.model)

    @property
    def __name__(self) -> str:
        """What a report calls it."""
        return f"select({type(self.model).__name__})"

    def searcher(self, data: Observed, hold_back: int | None, alphabet: Alphabet | None) -> Searcher:
        """The candidates for these rows, ready to be scored on the same values."""
        check_length(data, 0)
        if alphabet is None:
            check_varies(data.values)
        space = build_space(self.model, lambda: self.model._signal(data), **self._search_arguments.axes)
        scored_from = space.largest()._checked_hold_back(data, hold_back)
        return searcher_for(space, data, scored_from, alphabet)

    def _train_on(self, history: History, data: Observed, hold_back: int | None) -> Tracker:
        """The hold-back is checked against the largest candidate, and not against the model."""
        return self._train(data, self._search_arguments.hold_back if hold_back is None else hold_back, history.alphabet)

    def _train(self, data: Observed, hold_back: int | None, alphabet: Alphabet | None) -> Tracker:
        searcher = self.searcher(data, hold_back, alphabet)
        log_evidence = searcher.evidences(*current_workers()).ravel()
        kept = worth_averaging(log_evidence)[:_MOST_WALKED]
        kept_share = np.exp(normalised(log_evidence))[kept].sum()
        if kept_share < 1 - _NOTABLE_SHARE:
            warn(
                f"The backtest averages the best {len(kept)} of {len(log_evidence):,} candidates, which hold "
                f"{kept_share:.0%} of the posterior. A coarser grid would leave out less."
            )
        members = [searcher._fit(position) for position in searcher.space.positions(kept)]
        return members[0] if len(members) == 1 else Average.tracking(members, np.zeros(len(members)))

    def _alphabet(self, parts: list[Any]) -> Alphabet | None:
        return self.model._alphabet(parts)

    def _reads_clock(self, calendar: Calendar) -> bool:
        return self.model._reads_clock(calendar)

    def _review(self, tracker: Tracker) -> None:
        """The thresholds are the search's own choice, so the user has none to correct."""
