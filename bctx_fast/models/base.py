"""What all models share: checking settings and data, and running a fit."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from bctx_fast.data import streams
from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed, Shape, as_vector, check_length, check_varies, is_usable, observe
from bctx_fast.features.calendar import Calendar
from bctx_fast.features.history import Admitted, History
from bctx_fast.features.quantizers import Quantised, checked_thresholds, resolve_thresholds
from bctx_fast.features.transform import checked_transform
from bctx_fast.posterior.stored import add_stored, is_stored
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.results.fit import Fit
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import Progress, collect_warnings, warn
from bctx_fast.utils.types import Floats
from bctx_fast.utils.workers import Spreading

_SETTING_CHECKS = {
    "order": lambda value: checks.whole("order", value, 0, checks.MAX_ORDER),
    "depth": lambda value: checks.whole("depth", value, 0, checks.MAX_DEPTH),
    "thresholds": checked_thresholds,
    "beta": lambda value: None if value is None else checks.probability("beta", value),
    "ties": lambda value: checks.one_of("ties", value, ("upper", "lower")),
    "intercept": lambda value: checks.flag("intercept", value),
}


class Model(ABC):
    """A frozen, hashable description of a model. It holds no data, and `fit` makes a `Fit` of it."""

    _takes_exog: ClassVar[bool] = False
    _takes_streams: ClassVar[bool] = False
    # Whether the context may be a table.
    _wide_context: ClassVar[bool] = False
    # Why `select` refuses it, if it does.
    _not_searched: ClassVar[str] = ""
    # The field that `select(priors=...)` varies, if the model has it.
    _prior_setting: ClassVar[str] = "prior"
    # Whether each state is an AR model with a conjugate prior, so that `select` can sweep its thresholds.
    _is_autoregression: ClassVar[bool] = False
    # Whether a fit estimates settings that do not depend on the tree (`Fit.settings`), so that a search can share them.
    _estimates_settings: ClassVar[bool] = False
    # Whether the model is meant for returns, so that a value at risk applies.
    _models_returns = False

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if name in _SETTING_CHECKS:
                self._set(name, _SETTING_CHECKS[name](value))

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def fit(
        self,
        y: ArrayLike | Iterator[Any],
        exog: ArrayLike | None = None,
        context: ArrayLike | None = None,
        hold_back: int | None = None,
        keep_data: bool = True,
        *,
        transform: str | None = None,
        n_jobs: int = -1,
        executor: Any = None,
    ) -> Fit[Self]:
        """Fit to a series: an array, a list, or a pandas or polars series.

        exog: regressors; row t is known before y[t].
        context: another series to quantise in place of y; for a forest, a table whose row t is seen with y[t].
        hold_back: how many of the first values are context only (default: the larger of depth and order).
        keep_data: whether to keep a copy of the series, which `state_sequence` and `residuals` need.
        transform: "diff", "log", "logreturn" or "return", to model that and take raw values.
        n_jobs, executor: threads, or any executor, for `BCTAR` and `BCT` past two million values. Results do not vary.

        AR and discrete models also take a memory-mapped array or an iterator of chunks. Past a million
        values, defaults then come from the first million and the series is not kept.
        """
        keep_data = checks.flag("keep_data", keep_data)
        with Spreading(n_jobs, executor):
            stored = self._takes_streams and exog is context is transform is None and is_stored(y, executor)
            if stored and (fit := self._fit_stored(y, hold_back)) is not None:
                return fit
            if isinstance(y, Iterator) or (self._takes_streams and streams.is_stream(y)):
                return self._fit_stream(y, exog, context, hold_back, keep_data, transform)
            data, alphabet = self._observe(y, exog, context)
            return self._fit_rows(*self._begin(data, alphabet, keep_data, transform), hold_back)

    def _fit_stored(self, y: Any, hold_back: int | None) -> Fit[Self] | None:
        """Workers read their own shards. None means that some value needs a closer look."""
        if y.dtype.kind not in "biuf" or not is_usable(as_vector(head := np.asarray(y[: streams.PREFIX]))):
            return None
        with collect_warnings() as notes:
            fit = self._fit_rows(*self._begin(*self._observe(head, None, None), False, None), hold_back)
        if (tail := add_stored(fit._tracker, y, streams.PREFIX, fit._history.alphabet)) is None:
            return None
        fit._history.append(Admitted(tail))
        for note in notes:
            warn(note)
        return fit

    def _observe(self, y: Any, exog: Any, context: Any) -> tuple[Observed, Alphabet | None]:
        alphabet = self._alphabet([y])
        return observe(y, exog, context, Shape(alphabet, None, self._wide_context)), alphabet

    def _begin(
        self, data: Observed, alphabet: Alphabet | None, keep: bool, transform: str | None
    ) -> tuple[History, Admitted]:
        if alphabet is not None and transform is not None:
            raise InputError("A model of symbols takes no transform. Turn the values into symbols first.")
        return History.begin(data, keep, alphabet, checked_transform(transform), self._reads_clock)

    def _fit_rows(self, history: History, admitted: Admitted, hold_back: int | None) -> Fit[Self]:
        tracker = self._train_on(history, admitted.data, hold_back)
        history.append(admitted)
        for note in admitted.notes:
            warn(note)
        self._review(tracker)
        return Fit(self, tracker, history)

    def _fit_stream(
        self, y: Any, exog: Any, context: Any, hold_back: int | None, keep_data: bool, transform: str | None
    ) -> Fit[Self]:
        if not self._takes_streams:
            raise InputError(f"{type(self).__name__} needs the whole series at once. Join the chunks into one array.")
        alphabet, chunks = self._stream_alphabet(streams.raw_chunks(y, exog, context))
        prefix, rest = streams.split_prefix(streams.checked_chunks(chunks, alphabet))
        history, admitted = self._begin(prefix, alphabet, keep_data and rest is None, transform)
        fit, notes = self._fit_rows(history, admitted._replace(notes=()), hold_back), admitted.notes
        with Progress("Fitting", None if isinstance(y, Iterator) else len(y)) as progress:
            for chunk in rest or ():
                admitted = history.prepare(chunk)
                fit._tracker.absorb(admitted.data)
                history.append(admitted)
                notes += admitted.notes
                progress.advance(len(chunk.values))
        missing = fit._tracker.rows - fit.nobs
        if len(notes) > 1 and missing:
            notes = (f"{missing:,} values are missing. A missing value keeps its place, and is not scored.",)
        for note in notes[:1]:
            warn(note)
        return fit

    def _checked_hold_back(self, data: Observed, hold_back: int | None) -> int:
        """Check that the data suits this model, and settle how much of it is context only."""
        least = self._least_hold_back(len(data.values))
        if hold_back is not None and checks.whole("hold_back", hold_back, 0) < least:
            raise InputError(f"hold_back is {hold_back}, but this depth and order need at least {least}.")
        hold_back = least if hold_back is None else int(hold_back)
        if data.exog is not None and not self._takes_exog:
            raise InputError(f"{type(self).__name__} takes no exog. Leave it out, or use BCTAR.")
        checks.whole("The number of exog columns", len(data.exog_names), 0, checks.MAX_ORDER)
        self._check_data(data, hold_back)
        return hold_back

    def _check_data(self, data: Observed, hold_back: int) -> None:
        check_length(data, hold_back, max(1, 2 - hold_back))
        check_varies(data.values)

    def _reads_clock(self, calendar: Calendar) -> bool:
        """Whether rows need their time of day."""
        return False

    def _train_on(self, history: History, data: Observed, hold_back: int | None) -> Tracker:
        """A model that reads the calendar finds it here."""
        return self._train(data, self._checked_hold_back(data, hold_back), history.alphabet)

    def _least_hold_back(self, n: int) -> int:
        return max(getattr(self, "depth", 0), getattr(self, "order", 0))

    def _signal(self, data: Observed) -> Floats:
        """The observed values that this model quantises."""
        return data.present(data.signal)

    def _contexts(self, data: Observed) -> Quantised:
        settings = vars(self)
        given = settings["thresholds"]
        thresholds = given if isinstance(given, tuple) else resolve_thresholds(given, self._signal(data))
        return Quantised(thresholds, settings["ties"], settings["depth"])

    def _review(self, tracker: Tracker) -> None:
        """Warn of what a trained posterior shows to be wrong with the settings."""
        tree = tracker.posterior
        if isinstance(tree, TreePosterior) and (unused := tree.unused_symbols(tracker.cursor)):
            warn(
                f"The thresholds {list(tree.pipeline.contexts.thresholds)} leave symbol "
                f"{', '.join(map(str, unused))} unused: no "
                "value falls there. Move them inside the data's range, or use Quantiles."
            )

    def _alphabet(self, parts: list[Any]) -> Alphabet | None:
        return None

    def _stream_alphabet(self, chunks: Iterator[Any]) -> tuple[Alphabet | None, Iterator[Any]]:
        return None, chunks

    @abstractmethod
    def _train(self, data: Observed, hold_back: int, alphabet: Alphabet | None) -> Tracker:
        """Fix every default from `data`, and take it in."""


def checked_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"The first argument must be a model such as BCTAR(), not {model!r:.60}.")
    return model
