"""The positions of `bctx risk`: the options that read them, and how a saved fit keeps them."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from bctx_fast.cli.inputs import Source
from bctx_fast.utils.errors import InputError

if TYPE_CHECKING:
    from bctx_fast.evaluation.book.risk import RiskRequest
    from bctx_fast.joint.fit import JointFit

_option = partial(typer.Option, rich_help_panel="Positions", show_default=False)


class Positions(NamedTuple):
    """A book as its file gave it."""

    # By name, as text.
    amounts: dict[str, float]
    # Whether the amounts are numbers of shares, which are valued afresh at each run.
    counts_shares: bool
    # The options that the file was read with, which also serve for a later one.
    flags: dict[str, str]


@dataclass
class BookOptions:
    positions: Annotated[str | None, _option(help="A file with a name and an amount in each row.")] = None
    amount_column: Annotated[str | None, _option(help="Its column of amounts: a name, or a number from 1.")] = None
    shares: Annotated[
        bool | None, _option("--shares/--no-shares", help="The amounts count shares, to value at their last prices.")
    ] = None
    positions_sheet: Annotated[str | None, _option(help="Its sheet, in a workbook.")] = None
    positions_decimal: Annotated[str | None, _option(help="Its decimal mark, if the amounts leave it open.")] = None
    positions_encoding: Annotated[str | None, _option(help="Its encoding, such as cp1250.")] = None

    def _given_flags(self) -> dict[str, str]:
        flags = {
            "amount_column": self.amount_column,
            "sheet": self.positions_sheet,
            "decimal": self.positions_decimal,
            "encoding": self.positions_encoding,
        }
        return {name: value for name, value in flags.items() if value is not None}

    def read(self, names: list[str], source: Source | None) -> Positions:
        """The file's positions in the series of these names. `source` says how the prices were read.

        A saved book's options serve for a new file too, unless others are given.
        """
        from bctx_fast.reading.options import ReadOptions
        from bctx_fast.reading.positions import read_positions
        from bctx_fast.utils.runtime import collect_warnings, warn

        if self.positions is None:
            raise InputError("Give the book with --positions FILE, which has a name and an amount in each row.")
        source = source or {}
        earlier = source.get("book", {})
        flags = earlier.get("flags", {}) | self._given_flags()
        counts_shares = earlier.get("counts_shares", False) if self.shares is None else self.shares
        layout = {name: value for name, value in flags.items() if name != "amount_column"}
        decimal_of_prices = source.get("flags", {}).get("decimal") or source.get("usual", {}).get("usual_decimal")
        try:
            with collect_warnings() as notes:
                options = ReadOptions(**layout, usual_decimal=decimal_of_prices)
                amounts = read_positions(self.positions, names, options, flags.get("amount_column"), counts_shares)
        except InputError as error:
            cause = str(error).replace("--encoding", "--positions-encoding")
            raise InputError(f"In the positions, {self.positions!r}: {cause}") from None
        for note in notes:
            warn(f"Positions: {note}")
        return Positions(amounts, counts_shares, flags)

    def kept(self, fit: "JointFit") -> Positions:
        """The positions that were saved with the fit."""
        book = kept_book(fit)
        if not book:
            raise InputError("The saved fit has no positions. Give them with --positions FILE.")
        if self._given_flags() or self.shares not in (None, book["counts_shares"]):
            raise InputError("Options that say how to read positions go with --positions. Give that file too.")
        return Positions(dict(book["positions"]), book["counts_shares"], book["flags"])


def kept_book(fit: "JointFit") -> dict[str, Any]:
    """What `keep_book` noted. It is empty for a fit that Python made."""
    return dict((fit._source or {}).get("book", {}))


def keep_book(fit: "JointFit", positions: Positions, request: "RiskRequest") -> bool:
    """Note the positions and the settings on the fit, to be saved with it. Returns whether they differ from before."""
    book = {
        "positions": [[name, amount] for name, amount in positions.amounts.items()],
        "counts_shares": positions.counts_shares,
        "flags": positions.flags,
        "request": request._asdict(),
    }
    differs = book != kept_book(fit)
    fit._source = (fit._source or {"flags": {}, "usual": {}}) | {"book": book}
    return differs


def amounts_of(positions: Positions, fit: "JointFit", read_errors: dict[str, str]) -> dict[Any, float]:
    """The amounts by the fit's own names, with shares valued. A position with no forecast is an error."""
    # A fit that Python made may have names that are not text.
    own_names = {str(name): name for name in fit.names}
    reasons = {str(name): reason for name, reason in fit.errors.items()} | read_errors
    for text, amount in positions.amounts.items():
        if amount and text not in own_names:
            raise InputError(f"The book holds {text!r}, which has no forecast. {reasons.get(text, '')}".strip())
    amounts = {own_names[text]: amount for text, amount in positions.amounts.items() if text in own_names}
    # After the transform diff, a profit is the amount times the change of price, so amounts count units already.
    if not positions.counts_shares or fit.transform == "diff":
        return amounts
    if fit.transform is None:
        raise InputError("--shares needs prices, and the series are returns. Give the amounts as money.")
    kept = fit._history.kept
    last_rows = fit._tracker.margins.marks.last_row
    last_prices = {name: float(kept.values[last_rows[j], j]) for j, name in enumerate(kept.names)}
    return {name: amount * last_prices[name] for name, amount in amounts.items()}
