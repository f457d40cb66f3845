"""The flags of `bctx fit` that ask for spells, transitions, durations and the entropy rate."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from bctx_fast.cli.inputs import Loaded
from bctx_fast.report.digits import within_error
from bctx_fast.report.text import printable, table_text
from bctx_fast.report.words import state_label
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from bctx_fast.pooled.fit import PooledFit
    from bctx_fast.results.fit import Fit

_option = partial(typer.Option, rich_help_panel="Regimes", show_default=False)
# The terminal shows this many of a series' latest spells.
_SPELLS_SHOWN = 20
# The ends of the entropy rate's credible interval.
_INTERVAL = (0.025, 0.975)


class _Answers(NamedTuple):
    """What was asked of one series, or of a pooled fit as a whole."""

    # By the name of the method that made each.
    tables: dict[str, "pd.DataFrame"]
    entropy_rate: dict[str, Any] | None = None

    def record(self) -> dict[str, Any]:
        """For --json: spells as a list, and the other tables by state."""
        record: dict[str, Any] = {}
        for name, table in self.tables.items():
            record[name] = table.to_dict("records" if name == "spells" else "index")
        if self.entropy_rate is not None:
            record["entropy_rate"] = self.entropy_rate
        return record

    def paragraphs(self) -> list[str]:
        paragraphs = [_table_paragraph(name, table) for name, table in self.tables.items()]
        if self.entropy_rate is not None:
            paragraphs.append(_entropy_paragraph(self.entropy_rate))
        return paragraphs

    def first_table(self) -> "pd.DataFrame":
        name, table = next(iter(self.tables.items()))
        return table if name == "spells" else table.reset_index()


def _table_paragraph(name: str, table: "pd.DataFrame") -> str:
    if name == "spells":
        title = f"Spells: the last {_SPELLS_SHOWN} of {len(table):,}" if len(table) > _SPELLS_SHOWN else "Spells"
        return f"{title}\n{table_text(table.tail(_SPELLS_SHOWN), index=False)}"
    if name == "transitions":
        labelled = table.rename(index=state_label, columns=state_label).round(3)
        return f"Transitions, from the row's state to the column's\n{table_text(labelled)}"
    return f"Durations, in values\n{table_text(table)}"


def _entropy_paragraph(rate: dict[str, Any]) -> str:
    error = rate["deviation"] / rate["samples"] ** 0.5 if rate["samples"] > 1 else float("inf")
    mean, lower, upper = (within_error(rate[name], error) for name in ("mean", "lower", "upper"))
    return f"Entropy rate: {mean} nats a value (95% credible interval {lower} to {upper})"


class Found(NamedTuple):
    """The answers about the one series or the whole panel, and those about each series of many."""

    whole: _Answers
    by_series: dict[str, _Answers]

    @property
    def table(self) -> "Callable[[], pd.DataFrame] | None":
        """What makes the table of --output, if any was asked for."""
        if self.whole.tables:
            return self.whole.first_table
        return self._stacked if any(own.tables for own in self.by_series.values()) else None

    def _stacked(self) -> "pd.DataFrame":
        import pandas as pd

        tables = {name: own.first_table() for name, own in self.by_series.items()}
        return pd.concat(tables, names=["unique_id", None]).reset_index("unique_id")

    def added_to(self, record: dict[str, Any]) -> dict[str, Any]:
        for name, own in self.by_series.items():
            record["series"][name] |= own.record()
        return record | self.whole.record()

    def after(self, text: str) -> str:
        paragraphs = [text, *self.whole.paragraphs()]
        for name, own in self.by_series.items():
            paragraphs += [f"{printable(name)}. {paragraph}" for paragraph in own.paragraphs()]
        return "\n\n".join(paragraphs)


@dataclass
class RegimeOptions:
    spells: Annotated[bool, _option("--spells", help="List each stay in a state, with its dates.")] = False
    transitions: Annotated[bool, _option("--transitions", help="Give the probabilities from state to state.")] = False
    durations: Annotated[bool, _option("--durations", help="Say how long each state lasts.")] = False
    state_depth: Annotated[int | None, _option(help="Cut the states of those and of --plot to this depth.")] = None
    entropy_rate: Annotated[bool, _option("--entropy-rate", help="Give the posterior of the entropy rate.")] = False
    samples: Annotated[int, _option(help="The draws of --entropy-rate.", show_default=True)] = 1000
    seed: Annotated[int, _option(help="For those draws.", show_default=True)] = 0

    def check(self) -> None:
        checks.whole("--samples", self.samples, 1)
        checks.whole("--seed", self.seed, 0)
        if self.state_depth is not None:
            checks.whole("--state-depth", self.state_depth, 0)

    def of_fits(self, fits: "Mapping[str, Fit]", loaded: Loaded) -> Found:
        """One of many series that has no answer is noted in `loaded`."""
        if not loaded.many:
            (fit,) = fits.values()
            return Found(_Answers(self._tables(fit), self._entropy_rate(fit)), {})
        by_series = {}
        for name, fit in fits.items():
            try:
                by_series[name] = _Answers(self._tables(fit), self._entropy_rate(fit))
            except InputError as error:
                loaded.errors[name] = str(error)
        return Found(_Answers({}), by_series)

    def of_pooled(self, fit: "PooledFit") -> Found:
        by_series = {name: _Answers(self._tables(fit, name)) for name in fit.names}
        return Found(_Answers({}, self._entropy_rate(fit)), by_series)

    def _tables(self, fit: "Fit | PooledFit", *series: str) -> dict[str, "pd.DataFrame"]:
        """The tables that were asked for. A pooled fit takes the name of a series."""
        asked = {"spells": self.spells, "transitions": self.transitions, "durations": self.durations}
        return {name: getattr(fit, name)(*series, depth=self.state_depth) for name in asked if asked[name]}

    def _entropy_rate(self, fit: "Fit | PooledFit") -> dict[str, Any] | None:
        import numpy as np

        if not self.entropy_rate:
            return None
        draws = fit.entropy_rate(self.samples, self.seed)
        lower, upper = np.quantile(draws, _INTERVAL)
        return {"mean": draws.mean(), "deviation": draws.std(), "lower": lower, "upper": upper, "samples": len(draws)}
