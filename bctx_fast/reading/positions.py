"""Reading a book of positions: a name and an amount in each row."""

import difflib
import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bctx_fast.reading.cells import Kind, Row, is_comment, kind_of
from bctx_fast.reading.columns import listing, loose
from bctx_fast.reading.numbers import currency_of, marks_that_read, parse_numbers, telling_marks
from bctx_fast.reading.options import ReadOptions
from bctx_fast.reading.position_layout import QUANTITY_TITLE, KnownNames, PositionLayout, find_positions
from bctx_fast.reading.sources import Source
from bctx_fast.reading.tables import open_grids
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.runtime import warn

_TOTAL_WORDS = r"(sub-?)?totals?|totale|totaal|sum|summe|gesamt(summe)?"
# A row with such a label is a total whatever its amount.
_TOTAL = rf"(?i)((grand|net|gross|portfolio|book|long|short) )?({_TOTAL_WORDS})\W*"
# These may also be positions, as NET and Total SA are, so such a row is a total only if it equals a sum.
_PERHAPS_TOTAL = rf"(?i)|.*\b({_TOTAL_WORDS}|net|gross|portfolio|book|all)\b.*"
# A total may differ from the sum of rounded amounts by this share of their gross.
_TOTAL_ROUNDING = 1e-3
_SIDES = {"long": 1, "buy": 1, "l": 1, "b": 1, "short": -1, "sell": -1, "s": -1}
_CURRENCY_TITLES = ("currency", "ccy", "curr", "währung", "devise")
_PER_CENT_TITLE = r"(?i)%|per ?cent|\bpct\b|_pct"
_MOST_UNKNOWN_SHOWN = 10
_NEAR_MATCHES = 3


class _Entry(NamedTuple):
    """A row that has a name or an amount."""

    # Such as "line 12".
    place: str
    row: Row
    name: str
    amount: float = math.nan


def read_positions(
    source: Source,
    names: Sequence[str],
    options: ReadOptions,
    amount_column: str | None = None,
    counts_shares: bool = False,
) -> dict[str, float]:
    """The amount held of each series that the file names, in the file's order. Per cent becomes fractions.

    `names` are those of the series; any other is an error. With `counts_shares`, the amounts are numbers of shares.
    """
    known = KnownNames(names)
    found = find_positions(open_grids(source, options, names), known)
    column = found.amount_column(amount_column, counts_shares)
    title = found.layout.titles[column]
    if amount_column is None and not counts_shares and re.fullmatch(QUANTITY_TITLE, loose(title)):
        raise InputError(
            f"Column {title!r} seems to count shares. To value them at their last prices, add --shares. "
            f"If it is money, say so with --amount-column {listing([title])}."
        )
    entries = _with_amounts(_entries(found, column, known), found, column, options)
    entries = _without_totals(_with_sides(entries, found, known), known)
    _check_names(entries, known)
    _warn_of_currencies(entries, found, column)
    return _added_by_name(entries, known)


def _entries(found: PositionLayout, column: int, known: KnownNames) -> list[_Entry]:
    """The rows of positions and of totals. Notes and headings are left out, with a warning."""
    grid = found.grid
    header_width = len(found.header)
    entries = []
    ignored = []
    for number in range(found.layout.first_record, len(grid.rows)):
        row = grid.rows[number]
        entry = _Entry(grid.place(number), row, row[found.name_column])
        is_known = known.find(entry.name) is not None
        repeats_header = header_width > 0 and row[:header_width] == found.header
        if not any(row) or repeats_header or (is_comment(row[0]) and not is_known):
            continue
        has_amount = kind_of(row[column]) == Kind.NUMBER
        has_spoilt_amount = kind_of(row[column]) == Kind.TEXT and re.fullmatch(r"\S*\d\S*|#.*", row[column])
        if not (is_known or has_amount or has_spoilt_amount):
            _check_is_note(entry, known)
            ignored.append(entry)
            continue
        if header_width and any(row[header_width:]):
            raise InputError(
                f"There are more cells in {entry.place} than the header has titles. "
                "Put quotes around any that hold the separator."
            )
        entries.append(entry)
    if ignored:
        texts = [next(filter(None, entry.row))[:40] for entry in ignored]
        warn(f"Ignored the rows that have no amount and name no series, from {ignored[0].place}: {listing(texts)}.")
    return entries


def _check_is_note(entry: _Entry, known: KnownNames) -> None:
    """Refuse to ignore a position whose row is laid out unlike the others."""
    words = [word for cell in entry.row for word in re.split(r"[;,|\s]+", cell) if word]
    has_name = known.count([*entry.row, *words[:1]]) > 0
    if has_name and Kind.NUMBER in map(kind_of, words):
        raise InputError(
            f"There seems to be a position in {entry.place}, with other columns or another separator than the rest. "
            "Write all rows alike."
        )


def _decimal_mark(cells: pa.Array, found: PositionLayout, options: ReadOptions) -> str:
    """From the user, the amounts, or the other columns. Failing those, the separator and the prices must agree."""
    if options.decimal:
        return options.decimal
    marks, example = telling_marks(cells)
    if len(marks) > 1 and example is not None:
        marks = found.layout.decimal_marks or marks
    if len(marks) == 1 or example is None:
        return "." if "." in marks else ","
    usual = "," if found.grid.separator == ";" else "."
    if found.grid.separator != "," and options.usual_decimal not in (None, usual):
        raise InputError(
            f"In amounts such as {example!r}, the mark may be a decimal or may group thousands. "
            "Name the decimal mark with --positions-decimal . or --positions-decimal ,"
        )
    [value] = parse_numbers(pa.array([example]), usual).values
    warn(f"Read the amount {example!r} as {value:.12g}. If that is wrong, give --positions-decimal.")
    return usual


def _with_amounts(entries: list[_Entry], found: PositionLayout, column: int, options: ReadOptions) -> list[_Entry]:
    """The entries with their amounts, each of which must be a number."""
    cells = pa.array([entry.row[column] for entry in entries], pa.string())
    numbers = parse_numbers(cells, _decimal_mark(cells, found, options))
    for entry, amount in zip(entries, numbers.values, strict=True):
        if not math.isfinite(amount):
            cell = entry.row[column]
            remedy = "Correct it, or write 0 for no position."
            if marks_that_read(cell):
                remedy = "Its decimal mark differs from the others'. Write all alike."
            raise InputError(f"The amount of {entry.name!r} in {entry.place}, {cell[:40]!r}, is not a number. {remedy}")

    is_plain = ~numbers.percent & (numbers.values != 0)
    if numbers.percent.any() and is_plain.any():
        raise InputError(
            f"The amounts are in per cent, but not in {entries[is_plain.argmax()].place}. Write all alike."
        )
    amounts = numbers.values
    # A workbook shows 25% and holds 0.25, so there the title says nothing of the unit.
    has_per_cent_title = found.grid.sheet is None and re.search(_PER_CENT_TITLE, found.layout.titles[column])
    if numbers.percent.any() or has_per_cent_title:
        warn("The amounts are in per cent, and are taken as fractions: 25% is 0.25.")
        amounts = amounts / 100
    return [entry._replace(amount=amount) for entry, amount in zip(entries, amounts.tolist(), strict=True)]


def _with_sides(entries: list[_Entry], found: PositionLayout, known: KnownNames) -> list[_Entry]:
    """The entries, with the short ones negative if a column says which those are."""
    held = [entry for entry in entries if known.find(entry.name) is not None]
    for j, title in enumerate(found.layout.titles):
        words = {entry.row[j].lower() for entry in held}
        # A lone letter may be anything, such as a class of shares.
        is_telling = bool(words & {"short", "sell"}) or ("s" in words and words <= _SIDES.keys())
        if j == found.name_column or not is_telling:
            continue
        is_signed = any(entry.amount < 0 for entry in held)
        for entry in held:
            side = _SIDES.get(entry.row[j].lower())
            if entry.amount and (side is None or (is_signed and side * entry.amount < 0)):
                raise InputError(
                    f"In {entry.place}, the side {entry.row[j]!r} does not go with the amount {entry.amount:.12g}. "
                    "Write long or short in each row, or else give signed amounts alone."
                )
        if not is_signed:
            warn(f"Took the signs of the amounts from column {title!r}.")
            return [entry._replace(amount=entry.amount * _SIDES.get(entry.row[j].lower(), 1)) for entry in entries]
    return entries


def _without_totals(entries: list[_Entry], known: KnownNames) -> list[_Entry]:
    """The entries that are not totals, with a warning for each that is."""
    positions: list[_Entry] = []
    # The number of positions above the latest total, where a subtotal starts.
    group_start = 0
    held = [entry for entry in entries if known.find(entry.name) is not None]
    for entry in entries:
        label = entry.name or next((cell for cell in entry.row if kind_of(cell) == Kind.TEXT), "")
        is_known = known.find(entry.name) is not None
        is_labelled = re.fullmatch(_TOTAL, label) is not None
        adds_up = False
        if is_labelled or (not is_known and re.fullmatch(_PERHAPS_TOTAL, label)):
            others = [other for other in held if other is not entry]
            adds_up = any(_is_sum(entry.amount, group) for group in (positions[group_start:], positions, others))
        if adds_up and (not is_known or len(positions) > 1):
            warn(f"Ignored the total in {entry.place}.")
        elif is_labelled and not is_known:
            warn(f"Ignored the total in {entry.place}, which is not the sum of the positions. Check that none is lost.")
        else:
            positions.append(entry)
            continue
        group_start = len(positions)
    return positions


def _is_sum(amount: float, group: list[_Entry]) -> bool:
    """Whether the amount is the group's net, gross, long or short total."""
    amounts = np.array([entry.amount for entry in group])
    gross = np.abs(amounts).sum()
    sums = (amounts.sum(), gross, amounts[amounts > 0].sum(), amounts[amounts < 0].sum())
    return bool(group) and any(abs(amount - total) <= _TOTAL_ROUNDING * gross for total in sums)


def _check_names(entries: list[_Entry], known: KnownNames) -> None:
    unknown = [entry for entry in entries if known.find(entry.name) is None]
    for entry in unknown:
        if not entry.name:
            raise InputError(f"The amount in {entry.place} has no name. Add it, or delete the row.")
    if not unknown:
        return
    shown = ", ".join(_with_near_matches(entry, known) for entry in unknown[:_MOST_UNKNOWN_SHOWN])
    if len(unknown) > _MOST_UNKNOWN_SHOWN:
        shown += f" and {len(unknown) - _MOST_UNKNOWN_SHOWN:,} more"
    raise InputError(
        f"There are no prices of {shown}. Correct the name, add its prices, or delete its row. "
        f"The series are {listing(list(known.names))}."
    )


def _with_near_matches(entry: _Entry, known: KnownNames) -> str:
    """The name and its place, with the known names that differ by a suffix, as AZN and AZN.L do, or by a slip."""

    def stem(name: str) -> str:
        return re.split(r"[. :]", name.casefold())[0]

    by_key = {loose(name): name for name in known.names}
    same_stem = [name for name in known.names if stem(name) == stem(entry.name)]
    near = same_stem or [by_key[key] for key in difflib.get_close_matches(loose(entry.name), by_key, _NEAR_MATCHES)]
    hint = f"; did you mean {' or '.join(map(repr, near[:_NEAR_MATCHES]))}?" if near else ""
    return f"{entry.name[:60]!r} ({entry.place}{hint})"


def _warn_of_currencies(entries: list[_Entry], found: PositionLayout, column: int) -> None:
    signs = {currency_of(entry.row[column]) for entry in entries} - {""}
    if len(signs) > 1:
        raise InputError(f"The amounts are in several currencies: {', '.join(sorted(signs))}. Convert them to one.")
    for j, title in enumerate(found.layout.titles):
        codes = {entry.row[j] for entry in entries} - {""}
        if loose(title) in _CURRENCY_TITLES and len(codes) > 1:
            warn(
                f"Column {title!r} has {', '.join(sorted(codes))}. No amount is converted: all must be in one currency."
            )


def _added_by_name(entries: list[_Entry], known: KnownNames) -> dict[str, float]:
    names = [known.find(entry.name) or entry.name for entry in entries]
    amounts = dict.fromkeys(names, 0.0)
    for name, entry in zip(names, entries, strict=True):
        amounts[name] += entry.amount
    if respelt := [name for name, entry in zip(names, entries, strict=True) if name != entry.name]:
        warn(f"Matched names that differ in case, spaces or zeros to these series: {listing(respelt)}.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        warn(f"Added together the rows of each name that is repeated: {listing(repeated)}.")
    if not any(amounts.values()):
        raise InputError("The book is empty. Give at least one amount that is not 0.")
    return amounts
