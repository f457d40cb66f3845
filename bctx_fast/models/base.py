"""What all models share: checking settings and data, and running a fit."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

from bctx_fast import _checks
from bctx_fast._core import Core
from bctx_fast._data import streams
from bctx_fast._data.alphabet import Alphabet
from bctx_fast._data.history import History
from bctx_fast._data.series import Observed, check_length, check_varies, observe
from bctx_fast._ensemble import Ensemble
from bctx_fast._runtime import Progress, warn
from bctx_fast._types import Floats
from bctx_fast.fit import Fit
from bctx_fast.quantizers import checked_thresholds

_SETTING_CHECKS = {
    "order": lambda value: _checks.whole("order", value, 0, _checks.MAX_ORDER),
    "depth": lambda value: _checks.whole("depth", value, 0, _checks.MAX_DEPTH),
    "thresholds": checked_thresholds,
    "beta": lambda value: None if value is None else _checks.probability("beta", value),
    "ties": lambda value: _checks.one_of("ties", value, ("upper", "lower")),
    "intercept": lambda value: _checks.flag("intercept", value),
}


class Model(ABC):
    _takes_exog: ClassVar[bool] = False
    _takes_streams: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if name in _SETTING_CHECKS:
                self._set(name, _SETTING_CHECKS[name](value))

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def fit(
        self,
        y: Any,
        exog: Any = None,
        context: Any = None,
        hold_back: int | None = None,
        keep_data: bool = True,
    ) -> Fit:
        """Fit to a series: an array, a list, or a pandas or polars series.

        exog: regressors; row t is known before y[t].
        context: another series to quantise in place of y.
        hold_back: how many of the first values are context only (default: the larger of depth and order).
        keep_data: whether to keep a copy of the series, which `state_sequence` and `residuals` need.

        AR and discrete models also take a memory-mapped array or an iterator of chunks. Past a million
        values, defaults then come from the first million and the series is not kept.
        """
        keep_data = _checks.flag("keep_data", keep_data)
        if isinstance(y, Iterator) or (self._takes_streams and streams.is_stream(y)):
            return self._fit_stream(y, exog, context, hold_back, keep_data)
        alphabet = self._alphabet([y])
        return self._fit_observed(observe(y, exog, context, alphabet), alphabet, hold_back, keep_data)

    def _fit_observed(self, data: Observed, alphabet: Alphabet | None, hold_back: int | None, keep_data: bool) -> Fit:
        core = self._train(data, self._checked_hold_back(data, hold_back), alphabet)
        self._review(core.lead)
        return Fit(self, core, History(data, keep_data), alphabet)

    def _fit_stream(self, y: Any, exog: Any, context: Any, hold_back: int | None, keep_data: bool) -> Fit:
        if not self._takes_streams:
            raise ValueError(f"{type(self).__name__} needs the whole series at once. Join the chunks into one array.")
        alphabet, chunks = self._stream_alphabet(streams.raw_chunks(y, exog, context))
        prefix, rest = streams.split_prefix(streams.checked_chunks(chunks, alphabet))
        fit = self._fit_observed(prefix, alphabet, hold_back, keep_data and rest is None)
        with Progress("Fitting", None if isinstance(y, Iterator) else len(y)) as progress:
            for chunk in rest or ():
                fit._core.absorb(chunk)
                fit._history.append(chunk)
                progress.advance(len(chunk.values))
        return fit

    def _checked_hold_back(self, data: Observed, hold_back: int | None) -> int:
        """Check that the data suits this model, and settle how much of it is context only."""
        least = self._least_hold_back(len(data.values))
        if hold_back is not None and _checks.whole("hold_back", hold_back, 0) < least:
            raise ValueError(f"hold_back is {hold_back}, but this depth and order need at least {least}.")
        hold_back = least if hold_back is None else int(hold_back)
        if data.exog is not None and not self._takes_exog:
            raise ValueError(f"{type(self).__name__} takes no exog. Leave it out, or use BCTAR.")
        _checks.whole("The number of exog columns", len(data.exog_names), 0, _checks.MAX_ORDER)
        self._check_data(data, hold_back)
        return hold_back

    def _check_data(self, data: Observed, hold_back: int) -> None:
        check_length(len(data.values), hold_back, max(1, 2 - hold_back))
        check_varies(data.values)

    def _least_hold_back(self, n: int) -> int:
        return max(getattr(self, "depth", 0), getattr(self, "order", 0))

    def _signal(self, data: Observed) -> Floats:
        """The values that this model quantises."""
        return data.signal

    def _review(self, core: Core) -> None:
        if unused := core.unused_symbols():
            warn(
                f"The thresholds {list(core.thresholds)} leave symbol {', '.join(map(str, unused))} unused: no "
                "value falls there. Move them inside the data's range, or use Quantiles."
            )

    def _alphabet(self, parts: list[Any]) -> Alphabet | None:
        return None

    def _stream_alphabet(self, chunks: Iterator[Any]) -> tuple[Alphabet | None, Iterator[Any]]:
        return None, chunks

    @abstractmethod
    def _train(self, data: Observed, hold_back: int, alphabet: Alphabet | None) -> Core | Ensemble:
        """Fix every default from `data`, and take it in."""


def checked_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise ValueError(f"The first argument must be a model such as BCTAR(), not {model!r:.60}.")
    return model
