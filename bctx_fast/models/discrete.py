"""The discrete BCT."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from bctx_fast.bases.categorical import CategoricalBase
from bctx_fast.data.alphabet import Alphabet, checked_alphabet, find_alphabet
from bctx_fast.data.series import Observed, check_length
from bctx_fast.data.streams import PREFIX, RawChunk, peek
from bctx_fast.features.lags import Lags
from bctx_fast.features.pipeline import Pipeline
from bctx_fast.features.quantizers import Quantised
from bctx_fast.models.base import Model
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.utils import checks


@dataclass(frozen=True)
class BCT(Model):
    """A variable-memory Markov chain over symbols: integers, labels, or the characters of a string.

    Parameters
    ----------
    depth : int, default 10
        How many past symbols a state may read.
    alphabet : sequence or int, optional
        The labels in order, or their number m for 0..m-1. By default, the sorted labels of the data.
    concentration : float, default 0.5
        The Dirichlet prior's weight on each symbol.
    beta : float, optional
        The prior probability that a node is a leaf. By default 1 - 2^(1-m), for m symbols.
    """

    depth: int = 10
    alphabet: Any = None
    concentration: float = 0.5
    beta: float | None = None

    _takes_streams = True
    _prior_setting = "concentration"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("concentration", checks.positive("concentration", self.concentration))
        if self.alphabet is not None:
            self._set("alphabet", checked_alphabet(self.alphabet))

    def _alphabet(self, parts: list[Any]) -> Alphabet:
        return Alphabet(self.alphabet or find_alphabet(parts))

    def _stream_alphabet(self, chunks: Iterator[RawChunk]) -> tuple[Alphabet, Iterator[RawChunk]]:
        if self.alphabet is not None:
            return self._alphabet([]), chunks
        parts, chunks = peek(chunks, PREFIX)
        return self._alphabet(parts), chunks

    def _check_data(self, data: Observed, hold_back: int) -> None:
        check_length(data, hold_back)

    def _review(self, tracker: Tracker) -> None:
        """A label that the user listed need not occur."""

    def _train(self, data: Observed, hold_back: int, alphabet: Alphabet | None) -> Tracker:
        assert alphabet is not None
        labels = [str(label) for label in alphabet.labels]
        base = CategoricalBase(alphabet.support, labels, self.concentration)
        # A threshold at each value of the support but the first gives every label its own symbol.
        contexts = Quantised(tuple(alphabet.support[1:].tolist()), "upper", self.depth)
        return TreePosterior(Pipeline(Lags(0), contexts), base, self.beta).train(data, hold_back)
