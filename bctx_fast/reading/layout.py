"""Finding the table among titles and headers, from the first rows of a file."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property, lru_cache

from bctx_fast.reading.date_spellings import BARE_TIME, is_date, is_time
from bctx_fast.reading.numbers import PADDING, is_missing, marks_that_read
from bctx_fast.utils.errors import InputError

SAMPLE_ROWS = 300
ONE_COLUMN, SPACES = "\x1f", " "
_SEPARATORS = ("\t", ";", "|", ",", ONE_COLUMN, SPACES)
_RUN = 3
_TIME_NAME = re.compile(
    r"(?:^|[^a-z])(?:date|datetime|time|timestamp|day|month|year|quarter|week|period|ds|datum|zeit|jahr|fecha|data|unix|epoch)s?(?:$|[^a-z])"
    "|date$|\u65e5\u4ed8|\u65e5\u671f|\u0434\u0430\u0442\u0430"
)
# Above the other values, these are a bad one and not a name.
_SPOILT_NUMBER = r"(?i)[-+]?\d\S*|[-+]?inf(inity)?|#[A-Z/0]+[!?]|#+|\S{1,8} ?[-+]?\d+[.,]\d+"
_FAILED_FORMULA = r"#+|#[A-Z/0]+[!?]"
EMPTY, NUMBER, DATE, TIME, TEXT = range(5)


@dataclass(frozen=True)
class Layout:
    first_record: int
    width: int
    # For each column: its name, then what the other header rows say of it.
    names: list[list[str]]
    kinds: list[int]
    records: list[list[str]]

    @cached_property
    def titles(self) -> list[str]:
        """Each column's name, with the other header rows where it needs them to be unique."""
        short, full = Counter(names[0] for names in self.names), Counter(map(tuple, self.names))
        return [
            names[0] if short[names[0]] == 1 else " ".join(names) if full[tuple(names)] == 1 else str(j + 1)
            for j, names in enumerate(self.names)
        ]


def names_time(name: str) -> bool:
    return _TIME_NAME.search(re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()) is not None


@lru_cache(maxsize=1 << 14)
def kind_of(cell: str) -> int:
    if is_missing(cell):
        return EMPTY
    if not re.search("[0-9]", cell):
        return TEXT
    if re.fullmatch(f"[0-9]{{8}} {BARE_TIME}", cell) and is_date(cell):
        return DATE
    return NUMBER if marks_that_read(cell) else TIME if is_time(cell) else DATE if is_date(cell) else TEXT


def is_comment(cell: str) -> bool:
    return cell.startswith(("#", "//")) and not is_missing(cell) and not re.fullmatch(_FAILED_FORMULA, cell)


def split_rows(text: str, separator: str) -> list[tuple[int, list[str]]]:
    """Each row's cells, with the number of lines before it."""
    if separator == SPACES:
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows, line = [], 0
    try:
        for row in reader:
            rows.append((line, [cell.strip(PADDING) for cell in row]))
            line = reader.line_num
    except csv.Error:
        return []
    return rows


def find_separator(text: str, decimal: str | None) -> str:
    """The one that makes the most lines into rows of dates and numbers."""
    scores = {sep: _tidiness(split_rows(text, sep)) for sep in _SEPARATORS if sep in text or sep == ONE_COLUMN}
    best = max(scores, key=lambda separator: scores[separator])
    # "1,5" is one number or two, and so is "1 500".
    rival = next((sep for sep in (",", SPACES) if scores.get(sep, 0) >= 0.9 * scores[best] > 0), None)
    if rival is None or scores[ONE_COLUMN] < 0.9 * scores[best] or best not in (rival, ONE_COLUMN):
        return best
    rows = [cells for _, cells in split_rows(text, rival) if any(cells)]
    records = [cells for cells in rows if kind_of(cells[0]) != TEXT]
    widths, header = {len(cells) for cells in records}, rows[: rows.index(records[0])][-1:] if records else []
    if len(widths) != 1 or widths == {1} or decimal is not None or (header and len(header[0]) not in widths):
        return ONE_COLUMN
    if header:
        return rival
    raise InputError(
        f"A line such as {rival.join(records[0])!r} may be one number or several columns. "
        f"Say which with --decimal (one number) or --separator {rival!r}."
    )


def _tidiness(rows: list[tuple[int, list[str]]]) -> float:
    """Rows with a number score, more with a date and less with text; those of the usual width count most."""
    by_width: Counter[int] = Counter()
    for _, cells in rows:
        kinds = [kind_of(cell) for cell in cells[:40]]
        if NUMBER in kinds:
            # A text cell with another separator in it is a sign of the wrong split.
            torn = any(
                kind == TEXT and re.search(r"\d[;\t|,]|[;\t|,]\d", c) for kind, c in zip(kinds, cells, strict=False)
            )
            by_width[len(cells)] += 10 + (DATE in kinds) - 2 * (TEXT in kinds) - 6 * torn
    return max(by_width.values(), default=0) + 0.5 * sum(by_width.values())


def find_layout(rows: list[list[str]]) -> Layout:
    filled = [i for i, row in enumerate(rows) if any(row) and not is_comment(row[0])]
    filled = [i for n, i in enumerate(filled) if not _names_tenors(rows[i], [rows[k] for k in filled[n + 1 : n + 9]])]
    kinds = {i: [kind_of(cell) for cell in rows[i]] for i in filled}
    bulk = [i for i in filled if NUMBER in kinds[i] or DATE in kinds[i]]
    if not bulk:
        raise InputError("The file holds no numbers. Check that it is the table itself, and not a message.")
    width = Counter(len(rows[i]) for i in bulk).most_common(1)[0][0]
    bulk = [i for i in bulk if len(rows[i]) == width]
    usual = [_usual_kind([kinds[i][j] for i in bulk]) for j in range(width)]
    key = usual.index(DATE) if DATE in usual else usual.index(NUMBER) if NUMBER in usual else 0
    key_is_full = sum(kinds[i][key] == EMPTY for i in bulk) <= 2

    def is_record(i: int) -> bool:
        if len(rows[i]) <= key:
            return False
        if usual[key] == DATE:  # A misspelt date still starts a record, and is reported later.
            spoilt_date = rows[i][key][:1].isdigit() or re.fullmatch(_FAILED_FORMULA, rows[i][key]) is not None
            return kinds[i][key] == DATE or (spoilt_date and NUMBER in kinds[i][key + 1 :])
        data = [kind for kind, expected in zip(kinds[i], usual, strict=False) if expected != TEXT]
        if kinds[i][key] == TEXT:
            spoilt = re.fullmatch(_SPOILT_NUMBER, rows[i][key]) is not None
            # A header may number its columns, but hardly with fractions.
            has_fractions = any(
                kind == NUMBER and re.search(r"[.,]\d", cell) for kind, cell in zip(kinds[i], rows[i], strict=True)
            )
            return (spoilt and (len(data) == 1 or NUMBER in data)) or (has_fractions and len(rows[i]) == width)
        return NUMBER in data and not (kinds[i][key] == EMPTY and key_is_full and key == 0 and width > 1)

    flags = [is_record(i) for i in filled]
    if not any(flags):
        raise InputError("The file holds no rows of data. Check its separator, or name it with --separator.")
    run = next((n for n in range(len(flags)) if all(flags[n : n + _RUN])), flags.index(True))
    start = run
    for n in range(run - 1, -1, -1):
        if flags[n]:
            start = n
        elif (
            width > 1
            and 2 * sum(map(bool, rows[filled[n]])) >= width
            and len(rows[filled[n]]) > 1
            and TEXT in kinds[filled[n]]
        ):
            break
    # A row just like the others is data even above a header: two downloads were joined.
    data_columns = [j for j in range(width) if usual[j] in (NUMBER, DATE)]
    alike = (i for i in bulk if len(data_columns) > 1 and all(kinds[i][j] == usual[j] for j in data_columns))
    first = min(filled[start], next(alike, len(rows)))
    records = [rows[i] for i, flag in zip(filled, flags, strict=True) if flag and i >= first]
    widest = max(width, *map(len, records))
    names = _names(rows[:first], width, widest, key, usual)
    return Layout(
        first,
        len(names),
        names,
        usual + [EMPTY] * (len(names) - width),
        [(row + [""] * len(names))[: len(names)] for row in records],
    )


def _names_tenors(row: list[str], below: list[list[str]]) -> bool:
    """Above small numbers, 3M is three months and not three million."""
    tenors = [j for j, cell in enumerate(row) if re.fullmatch(r"(?i)\d{1,3} ?(?:[DWMY]|mo|yr)", cell)]
    if not tenors or any(kind_of(cell) in (NUMBER, DATE) for j, cell in enumerate(row) if j not in tenors):
        return False
    cells = [other[j] for other in below for j in tenors if j < len(other) and kind_of(other[j]) != EMPTY]
    return bool(cells) and all(re.fullmatch(r"[-+]?\d{0,3}(?:[.,]\d*)? ?%?", cell) for cell in cells)


def _usual_kind(kinds: list[int]) -> int:
    present = Counter(kind for kind in kinds if kind != EMPTY)
    return max(present, key=lambda kind: (present[kind], -kind), default=EMPTY)


def _names(above: list[list[str]], width: int, widest: int, key: int, usual: list[int]) -> list[list[str]]:
    """Of several header rows, the one that tells the most columns apart gives the names."""
    while above and not any(above[-1]):
        above = above[:-1]
    headers: list[list[str]] = []
    for row in above[:-13:-1]:
        row = [row[0].lstrip("# "), *row[1:]] if row and is_comment(row[0]) else row
        row = row[1:] if len(row) == width + 1 and not row[0] and above[-1][0] == "#" else row
        if not any(row) or (width == 1 and len(headers) == 2):
            break
        if (
            len(row) == width - 1
            and usual[-1] != EMPTY
            and len(row) >= 1
            and not names_time(row[0])
            and (width > 2 or len(above) == 1)
        ):
            row = ["", *row]  # R writes no name over its row labels.
        if len(row) >= min(width, 2) and not all(re.fullmatch("[-=_: ]*", cell) for cell in row):
            headers.append(row)
    if not headers:
        return [[str(j + 1)] for j in range(width)]
    dated = usual[key] == DATE

    def merit(row: list[str]) -> tuple[int, bool]:
        distinct = {cell for j, cell in enumerate(row[:widest]) if cell and (j != key or not dated)}
        return len(distinct), dated and len(row) > key and names_time(row[key])

    main = max(headers, key=merit)
    named = max(j + 1 for j, cell in enumerate(main) if cell)
    if named < width and any(kind == NUMBER for kind in usual[named:]) and len(main) < width and named > 1:
        raise InputError(
            f"The header names {named} columns, but rows have {width}. If numbers hold the separator, "
            "as in 1,234.5, save the file with quotes or with another separator."
        )
    others = [
        row
        for row in reversed(headers)
        if row is not main and (merit(row)[0] or width == 1 or any(map(names_time, row)))
    ]
    columns = range(max(width, min(widest, named)))
    return [[row[j] for row in (main, *others) if j < len(row) and row[j]] or [str(j + 1)] for j in columns]
