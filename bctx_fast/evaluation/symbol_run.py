"""The result of a backtest of symbols."""

from functools import cached_property
from typing import Any

from numpy.typing import NDArray

from bctx_fast.data.alphabet import Alphabet
from bctx_fast.evaluation.run import Backtest
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.types import Floats


class SymbolBacktest(Backtest):
    """A backtest of symbols, with the probability of each at the first step."""

    @property
    def _alphabet(self) -> Alphabet:
        assert self._targets.alphabet is not None
        return self._targets.alphabet

    @cached_property
    def probabilities(self) -> Floats:
        """The probability of each label of the alphabet, shape (n, labels)."""
        return self._distributions.probabilities(self._alphabet.support)

    @property
    def _mode_values(self) -> Floats:
        return self._alphabet.support[self.probabilities.argmax(axis=1)]

    @property
    def mode(self) -> NDArray[Any]:
        """The likeliest label of each forecast, shape (n,)."""
        return self._alphabet.decode(self._mode_values)

    @property
    def log_loss(self) -> float:
        """Minus the mean log probability of the actual symbols, in nats."""
        return -float(self._present(self.log_density).mean())

    @property
    def accuracy(self) -> float:
        """The share of symbols that were their forecast's likeliest."""
        return float(self._present(self._mode_values == self.actual).mean())

    def to_frame(self, *, alpha: float | None = None) -> "pd.DataFrame":
        """The forecasts as a table.

        Parameters
        ----------
        alpha : float, optional
            Ignored: symbols have no value at risk.

        Returns
        -------
        DataFrame
            The columns of `Backtest.to_frame`, then `mode` and a column `p(label)` for each label.
        """
        columns = zip(self._alphabet.labels, self.probabilities.T, strict=True)
        return super().to_frame().assign(mode=self.mode, **{f"p({label})": column for label, column in columns})
