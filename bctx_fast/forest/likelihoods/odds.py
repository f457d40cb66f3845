"""The log odds of an event, and the base "discrete"."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from bctx_fast.bases.categorical import pick_symbol
from bctx_fast.data.alphabet import Alphabet, find_alphabet
from bctx_fast.data.series import Observed
from bctx_fast.distributions.families import Categorical
from bctx_fast.distributions.noise import Noise
from bctx_fast.distributions.paths import MEAN_PROBABILITIES, Paths, PathStore
from bctx_fast.features import automatic, forms
from bctx_fast.features.automatic import Features
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.program_paths import LANES
from bctx_fast.features.terms import Terms
from bctx_fast.forest.likelihood import Likelihood, Outcomes
from bctx_fast.forest.paths import Stepped, forecast_step, rewind_paths, take_step
from bctx_fast.forest.posterior import Forest, Quantity
from bctx_fast.forest.recipe import Recipe
from bctx_fast.forest.stepping import Draws, rewind_block, run_blocks, step_block
from bctx_fast.posterior.protocol import Request
from bctx_fast.posterior.simulation import batches
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats, Ints, Parameters, State

# A predictive's log odds stop here, so that no symbol has the probability 0.
MOST_LOG_ODDS = 15.0
# In learning they stop here, only so that exp cannot overflow.
_MOST_LEARNT_LOG_ODDS = 30.0
# The floor bounds the working response of an event that was thought all but impossible.
_LEAST_INFORMATION = 0.01
# Each symbol but one costs a booster.
_MOST_SYMBOLS = 16


class LogOdds(Likelihood):
    """y is 1 with the probability p = 1 / (1 + exp(-f)), and otherwise 0."""

    kind = "log odds"
    recipe = Recipe(16, 6)
    responses_are_ratios = True

    @staticmethod
    @jit()
    def kernel(
        nuisance: Floats, target: float, forecast: float, offset: float, precision: float
    ) -> tuple[float, float, float]:
        """The score is y - p, and the information p (1 - p)."""
        log_odds = min(max(forecast, -_MOST_LEARNT_LOG_ODDS), _MOST_LEARNT_LOG_ODDS)
        probability = 1 / (1 + math.exp(-log_odds))
        information = max(probability * (1 - probability), _LEAST_INFORMATION)
        return (target - probability) / information, information, target

    def default_features(self, terms: Terms, alphabet: Alphabet | None) -> Features:
        """Those of symbols. An event in a series of numbers gets those of a mean, without their offset."""
        if alphabet is None:
            return automatic.for_mean(terms)._replace(offset=terms.zero)
        return automatic.for_symbols(terms, alphabet)

    def forecast_name(self, has_offset: bool) -> str:
        return "linear forecast of the chance"

    def forecast_form(self, has_offset: bool) -> str:
        return forms.LOG_ODDS

    def effect(self, outcomes: Outcomes) -> str:
        return f"{outcomes.subject}: {outcomes.own:.1%}, usually {outcomes.usual:.1%}"


class SymbolForest(Forest):
    """Booster i gives the odds of symbol `order[i]`, given that it is none of those before."""

    name = "discrete"
    kind = "symbol forest"
    warm_up_samples = ("two symbols", "three symbols")

    def __init__(self, support: Floats, order: list[int], labels: list[str], **learnt: Any) -> None:
        super().__init__(**learnt)
        self.support = support
        self.order = order
        self.labels = labels
        self.family = Categorical(support)

    def to_state(self) -> State:
        return super().to_state() | {"support": self.support, "order": self.order, "labels": self.labels}

    @classmethod
    def alphabet_of(cls, parts: list[Any]) -> Alphabet:
        labels = find_alphabet(parts)
        if len(labels) > _MOST_SYMBOLS:
            raise InputError(
                f"The series has {len(labels)} distinct values, and a discrete forest takes {_MOST_SYMBOLS}. "
                "Group them, as np.sign does, or use base='ar'."
            )
        return Alphabet(labels)

    @classmethod
    def untrained(cls, data: Observed, alphabet: Alphabet | None) -> Self:
        """The commonest symbol comes first."""
        assert alphabet is not None
        counts = np.bincount(np.searchsorted(alphabet.support, data.values), minlength=len(alphabet.support))
        order = np.argsort(-counts, kind="stable").tolist()
        return cls(alphabet.support, order, [repr(label) for label in alphabet.labels])

    def quantities(self) -> list[Quantity]:
        labels = [self.labels[symbol] for symbol in self.order]
        quantities = []
        for number, label in enumerate(labels[:-1]):
            subject = f"chance of {label}"
            if number > 0:
                subject += f", if not {' or '.join(labels[:number])}"
            quantities.append(Quantity(subject, LogOdds()))
        return quantities

    def targets(self, number: int, series: Observed) -> Floats:
        """1 for this booster's symbol, 0 for a later one, and NaN for an earlier or a missing one."""
        symbols = np.searchsorted(self.support, series.values).clip(max=len(self.order) - 1)
        ranks = np.argsort(self.order)[symbols]
        is_unknown = ranks < number
        if series.imputed_variance is not None:
            is_unknown |= series.imputed_variance > 0
        return np.where(is_unknown, np.nan, ranks == number)

    def parameters(self, forecasts: list[Floats]) -> Parameters:
        remaining = np.ones(len(forecasts[0]))
        probabilities = np.empty((len(remaining), len(self.order)))
        for symbol, log_odds in zip(self.order[:-1], forecasts, strict=True):
            odds = np.exp(log_odds.clip(-MOST_LOG_ODDS, MOST_LOG_ODDS))
            remaining = remaining / (1 + odds)
            probabilities[:, symbol] = remaining * odds
        probabilities[:, self.order[-1]] = remaining
        return {"p": probabilities}

    def simulate(self, cursor: Cursor, request: Request, noise: Noise, store: PathStore) -> None:
        parts = tuple(self.stepped(cursor, request))
        for values, _ in batches(request, noise):
            totals = np.zeros((len(values), len(self.support)))
            stepper = SymbolStepper(parts, self.support, np.array(self.order), np.empty(len(self.support)), totals)
            run_blocks(stepper, values)
            store.add(Paths(values, {MEAN_PROBABILITIES: totals / values.shape[1]}))


class SymbolStepper(NamedTuple):
    parts: tuple[Stepped, ...]
    support: Floats
    order: Ints
    # Room for one step's probabilities.
    probabilities: Floats
    # Each step's probabilities, summed over the paths.
    totals: Floats


@rewind_block.register(SymbolStepper)
def _rewind(stepper: SymbolStepper) -> None:
    for part in stepper.parts:
        rewind_paths(part)


@step_block.register(SymbolStepper)
def _step(stepper: SymbolStepper, t: int, draws: Draws) -> None:
    for part in stepper.parts:
        forecast_step(part, t)
    for lane in range(draws.paths):
        remaining = 1.0
        for number in range(len(stepper.parts)):
            log_odds = stepper.parts[number].forecasts[lane]
            odds = math.exp(min(max(log_odds, -MOST_LOG_ODDS), MOST_LOG_ODDS))
            remaining /= 1 + odds
            stepper.probabilities[stepper.order[number]] = remaining * odds
        stepper.probabilities[stepper.order[-1]] = remaining
        symbol = pick_symbol(stepper.probabilities, 1.0, draws.values[lane], stepper.totals[t])
        draws.values[lane] = stepper.support[symbol]
    for lane in range(draws.paths, LANES):
        draws.values[lane] = draws.values[0]
    for part in stepper.parts:
        take_step(part, t, draws.values)
