"""The discrete BCT."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from bctx_fast.bases.categorical import CategoricalBase
from bctx_fast.data.alphabet import Alphabet, checked_alphabet, find_alphabet
from bctx_fast.data.series import Observed, check_length
from bctx_fast.data.streams import PREFIX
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

    alphabet: the labels in order, or their number m for 0..m-1; None is the sorted labels of the data.
    concentration: the Dirichlet prior's weight on each symbol.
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

    def _stream_alphabet(self, chunks: Iterator[Any]) -> tuple[Alphabet, Iterator[Any]]:
        read, parts, room = [], [], PREFIX
        while self.alphabet is None and room > 0 and (chunk := next(chunks, None)) is not None:
            # A reader may fill one buffer again and again.
            read.append(copy.deepcopy(chunk))
            y = read[-1][0]
            parts.append((y if hasattr(y, "__len__") else np.atleast_1d(y))[:room])
            room -= len(parts[-1])
        return self._alphabet(parts), chain(read, chunks)

    def _check_data(self, data: Observed, hold_back: int) -> None:
        check_length(data, hold_back)

    def _review(self, tracker: Tracker) -> None:
        """A label that the user listed need not occur."""

    def _train(self, data: Observed, hold_back: int, alphabet: Alphabet | None) -> Tracker:
        assert alphabet is not None
        base = CategoricalBase(alphabet.support, list(map(str, alphabet.labels)), self.concentration)
        contexts = Quantised(tuple(alphabet.support[1:].tolist()), "upper", self.depth)
        return TreePosterior(Pipeline(Lags(0), contexts), base, self.beta).train(data, hold_back)
