"""What all models share: checking settings and data, and running a fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from bctx_fast.data import streams
from bctx_fast.data.alphabet import Alphabet
from bctx_fast.data.series import Observed, Shape, as_vector, check_length, check_varies, is_usable, observe
from bctx_fast.features.calendar import Calendar
from bctx_fast.features.doubts import Doubt
from bctx_fast.features.history import Admitted, History
from bctx_fast.features.quantizers import Quantised, Thresholds, resolve_thresholds
from bctx_fast.features.transform import checked_transform
from bctx_fast.models.settings import SETTING_CHECKS
from bctx_fast.posterior.stored import add_stored, is_stored
from bctx_fast.posterior.streamed import add_streamed, one_warning
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.results.fit import Fit
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import collect_warnings, warn
from bctx_fast.utils.types import Floats, Ints
from bctx_fast.utils.workers import Spreading

# Trains on series laid end to end: (values, offsets, hold_back) gives a tracker for each, or None to fit it alone.
BatchTrainer = Callable[[Floats, Ints, int], list[Tracker | None]]


class Model(ABC):
    """A frozen, hashable description of a model. It holds no data, and `fit` makes a `Fit` of it.

    A subclass is a frozen dataclass of settings that defines `_train`. The other private methods are optional hooks.
    """

    # The settings of a model with quantised contexts, which it declares as fields. `_contexts` reads them.
    depth: int
    thresholds: Thresholds
    ties: str

    _takes_exog: ClassVar[bool] = False
    # Whether it can learn from chunks, with its defaults taken from the first of them.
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
        for field in fields(self):  # type: ignore[arg-type]
            check = SETTING_CHECKS.get(field.name)
            if check is not None:
                self._set(field.name, check(getattr(self, field.name)))

    def _set(self, name: str, value: Any) -> None:
        """Replace a field of the frozen dataclass with its checked form."""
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
        """Fit the model to a series.

        Parameters
        ----------
        y : array-like or iterator
            The series: an array, a list, or a pandas or polars series. `BCTAR` and `BCT` also take a memory-mapped
            array or an iterator of chunks. Past a million values, their defaults then come from the first million,
            and the series is not kept.
        exog : array-like of shape (n,) or (n, columns), optional
            Regressors. Row t is known before y[t].
        context : array-like, optional
            Another series to quantise in place of y. For a forest, a table whose row t is seen with y[t].
        hold_back : int, optional
            How many of the first values are context only. By default, the larger of depth and order.
        keep_data : bool, default True
            Whether to keep a copy of the series, which `state_sequence` and `residuals` need.
        transform : {"diff", "log", "logreturn", "return"}, optional
            Model this transform of y. The fit then takes raw values in its updates.
        n_jobs : int, default -1
            The number of threads, or -1 for one on each core. A forest uses them past 4,000 values. `BCTAR`, `BCT`,
            and `BCTX` with a base that has sufficient statistics use them past two million. Results do not depend on
            the number.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Workers to use in place of those threads, but for a forest's.

        Returns
        -------
        Fit
            The posterior, which can forecast, take updates and be saved.

        Raises
        ------
        InputError
            If the data or the arguments do not suit the model. The message names the cause and the remedy.
        """
        keep_data = checks.flag("keep_data", keep_data)
        with Spreading(n_jobs, executor):
            is_bare = exog is None and context is None and transform is None
            if self._takes_streams and is_bare and is_stored(y, executor):
                fit = self._fit_stored(y, hold_back)
                if fit is not None:
                    return fit
            if isinstance(y, Iterator) or (self._takes_streams and streams.is_stream(y)):
                return self._fit_stream(y, exog, context, hold_back, keep_data, transform)
            data, alphabet = self._observe(y, exog, context)
            history, admitted = self._begin(data, alphabet, keep_data, transform)
            return self._fit_rows(history, admitted, hold_back)

    # The stages of a fit

    def _observe(self, y: Any, exog: Any, context: Any) -> tuple[Observed, Alphabet | None]:
        """The user's inputs as checked arrays, and the alphabet of a model of symbols."""
        alphabet = self._alphabet([y])
        return observe(y, exog, context, Shape(alphabet, None, self._wide_context)), alphabet

    def _begin(
        self, data: Observed, alphabet: Alphabet | None, keep: bool, transform: str | None
    ) -> tuple[History, Admitted]:
        """An empty history for this series, and its rows: placed on the calendar, transformed and imputed."""
        if alphabet is not None and transform is not None:
            raise InputError("A model of symbols takes no transform. Turn the values into symbols first.")
        return History.begin(data, keep, alphabet, checked_transform(transform), self._reads_clock)

    def _fit_rows(self, history: History, admitted: Admitted, hold_back: int | None) -> Fit[Self]:
        """Train on these rows, record them, and give any warnings."""
        tracker = self._train_on(history, admitted.data, hold_back)
        history.append(admitted)
        for note in admitted.notes:
            warn(note)
        self._review(tracker)
        return Fit(self, tracker, history)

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

    def _contexts(self, data: Observed) -> Quantised:
        """The context rule of these settings, with any default thresholds taken from the data."""
        thresholds = self.thresholds
        if not isinstance(thresholds, tuple):
            thresholds = resolve_thresholds(thresholds, self._signal(data))
        return Quantised(thresholds, self.ties, self.depth)

    # Series too long for memory: the same stages on a prefix, and then the rest is added

    def _fit_stored(self, y: Any, hold_back: int | None) -> Fit[Self] | None:
        """Workers read their own shards. None means that the series must be streamed, as when a value is missing."""
        if y.dtype.kind not in "biuf":
            return None
        prefix = np.asarray(y[: streams.PREFIX])
        if not is_usable(as_vector(prefix)):
            return None
        # Warnings wait until it is known that the fit will not be made again.
        with collect_warnings() as notes:
            data, alphabet = self._observe(prefix, None, None)
            history, admitted = self._begin(data, alphabet, keep=False, transform=None)
            fit = self._fit_rows(history, admitted, hold_back)
        tail = add_stored(fit._tracker, y, streams.PREFIX, alphabet)
        if tail is None:
            return None
        history.append(Admitted(tail))
        for note in notes:
            warn(note)
        return fit

    def _fit_stream(
        self, y: Any, exog: Any, context: Any, hold_back: int | None, keep_data: bool, transform: str | None
    ) -> Fit[Self]:
        """This process reads the series in order, a chunk at a time."""
        if not self._takes_streams:
            raise InputError(f"{type(self).__name__} needs the whole series at once. Join the chunks into one array.")
        alphabet, chunks = self._stream_alphabet(streams.raw_chunks(y, exog, context))
        prefix, rest = streams.split_prefix(streams.checked_chunks(chunks, alphabet))
        history, admitted = self._begin(prefix, alphabet, keep_data and rest is None, transform)
        fit = self._fit_rows(history, admitted._replace(notes=()), hold_back)
        doubts = [note for note in admitted.notes if isinstance(note, Doubt)]
        notes = [note for note in admitted.notes if note not in doubts]
        if rest is not None:
            total = None if isinstance(y, Iterator) else len(y)
            notes += add_streamed(fit._tracker, history, rest, total)
        if notes:
            warn(one_warning(notes, fit._tracker))
        for doubt in doubts:
            warn(doubt)
        return fit

    # Hooks

    @abstractmethod
    def _train(self, data: Observed, hold_back: int, alphabet: Alphabet | None) -> Tracker:
        """Fix every default from `data`, and take it in."""

    def _train_on(self, history: History, data: Observed, hold_back: int | None) -> Tracker:
        """Check the data and `_train`. A model that reads the calendar finds it in `history`."""
        return self._train(data, self._checked_hold_back(data, hold_back), history.alphabet)

    def _batch_trainer(self) -> BatchTrainer | None:
        """A faster way for `fit_many` to train on many short series, if the model has one."""
        return None

    def _least_hold_back(self, n: int) -> int:
        """How many of n values must pass before the first can be scored. A model with lags needs those too."""
        return self.depth

    def _check_data(self, data: Observed, hold_back: int) -> None:
        """Refuse a series that this model cannot fit. A default scale needs two values that differ."""
        check_length(data, hold_back, max(1, 2 - hold_back))
        check_varies(data.values)

    def _reads_clock(self, calendar: Calendar) -> bool:
        """Whether rows need their time of day."""
        return False

    def _signal(self, data: Observed) -> Floats:
        """The observed values that this model quantises."""
        return data.present(data.signal)

    def _review(self, tracker: Tracker) -> None:
        """Warn of what a trained posterior shows to be wrong with the settings."""
        unused = tracker.posterior.unused_symbols(tracker.cursor)
        if unused:
            symbols = ", ".join(map(str, unused))
            warn(
                f"The thresholds {list(tracker.tree().thresholds)} leave symbol {symbols} unused: no "
                "value falls there. Move them inside the data's range, or use Quantiles."
            )

    def _alphabet(self, parts: list[Any]) -> Alphabet | None:
        """The alphabet of these parts of a series. None for a model of real values."""
        return None

    def _stream_alphabet(
        self, chunks: Iterator[streams.RawChunk]
    ) -> tuple[Alphabet | None, Iterator[streams.RawChunk]]:
        """`_alphabet` for a stream, and the stream from its start."""
        return None, chunks


def checked_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(f"The first argument must be a model such as BCTAR(), not {model!r:.60}.")
    return model
