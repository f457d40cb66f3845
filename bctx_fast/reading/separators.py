"""Splitting lines of text into cells, and finding the separator that does it best."""

import csv
import io
import re
from collections import Counter

from bctx_fast.reading.cells import Kind, Row, kind_of
from bctx_fast.reading.footnotes import numbered_notes
from bctx_fast.reading.numbers import PADDING
from bctx_fast.utils.errors import InputError

# A character that no file holds, so that each line is one cell.
ONE_COLUMN = "\x1f"
# Any run of spaces and tabs.
SPACES = " "
# In a tie, the earlier wins.
_SEPARATORS = ("\t", ";", "|", ",", ONE_COLUMN, SPACES)
# A separator that scores this share of the best is as likely.
_NEAR_TIE = 0.9
# The score of a row that holds a number, judged from its first _CELLS_JUDGED cells.
_CELLS_JUDGED = 40
_NUMBER_SCORE = 10
_DATE_BONUS = 1
_TEXT_PENALTY = 2
_TORN_PENALTY = 6
# A line with this many words for each number is a sentence, which scores next to nothing when split at spaces.
_WORDS_PER_NUMBER = 3
_SENTENCE_SCORE = 1


def numbered_rows(text: str, separator: str) -> list[tuple[int, Row]]:
    """Each row's cells, with the number of lines before it. None at all if the text cannot be split."""
    if separator == SPACES:
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = []
    lines_before = 0
    try:
        for row in reader:
            rows.append((lines_before, [cell.strip(PADDING) for cell in row]))
            lines_before = reader.line_num
    except csv.Error:
        return []
    return rows


def split_rows(text: str, separator: str) -> list[Row]:
    return [cells for _, cells in numbered_rows(text, separator)]


def likely_separators(text: str) -> list[str]:
    """The separators that the text holds, starting with the one that splits it most tidily."""
    held = [separator for separator in _SEPARATORS if separator in text]
    return sorted(held, key=lambda separator: -_tidiness(text, separator)) or [ONE_COLUMN]


def find_separator(text: str, decimal: str | None) -> str:
    """The separator that makes the most lines into rows of dates and numbers."""
    candidates = [separator for separator in _SEPARATORS if separator in text or separator == ONE_COLUMN]
    scores = {separator: _tidiness(text, separator) for separator in candidates}
    best = max(scores, key=lambda separator: scores[separator])
    likely = [separator for separator, score in scores.items() if score >= _NEAR_TIE * scores[best] > 0]
    # "1,5" is one number or two, and so is "1 500".
    rival = next((separator for separator in (",", SPACES) if separator in likely), None)
    if rival is not None and ONE_COLUMN in likely and best in (rival, ONE_COLUMN):
        return _one_column_or_several(text, rival, decimal)
    return best


def _one_column_or_several(text: str, separator: str, decimal: str | None) -> str:
    """Several if the header and every record split into as many cells. With no header, the user must say."""
    rows = [row for row in split_rows(text, separator) if any(row)]
    records = [row for row in rows if kind_of(row[0]) != Kind.TEXT]
    widths = {len(row) for row in records}
    if len(widths) != 1 or widths == {1} or decimal is not None:
        return ONE_COLUMN
    above = rows[: rows.index(records[0])]
    if above:
        return separator if len(above[-1]) in widths else ONE_COLUMN
    raise InputError(
        f"A line such as {separator.join(records[0])!r} may be one number or several columns. "
        f"Say which with --decimal (one number) or --separator {separator!r}."
    )


def _tidiness(text: str, separator: str) -> float:
    """The sum of the rows' scores, in which those of the usual width count three times as much as the rest."""
    rows = split_rows(text, separator)
    notes = numbered_notes(rows)
    by_width: Counter[int] = Counter()
    for i, row in enumerate(rows):
        if i not in notes:
            by_width[len(row)] += _row_score(row[:_CELLS_JUDGED], separator)
    if notes:  # All together count as one sentence, which decides only if there is nothing else.
        by_width[len(rows[min(notes)])] += _SENTENCE_SCORE
    return max(by_width.values(), default=0) + 0.5 * sum(by_width.values())


def _row_score(row: Row, separator: str) -> int:
    """How much this split of a row looks like a record: numbers and dates count for it, and text against."""
    kinds = [kind_of(cell) for cell in row]
    if Kind.NUMBER not in kinds:
        return 0
    texts = [cell for cell, kind in zip(row, kinds, strict=True) if kind == Kind.TEXT]
    data_cells = kinds.count(Kind.NUMBER) + kinds.count(Kind.DATE)
    if separator == SPACES and len(texts) >= _WORDS_PER_NUMBER * data_cells:
        return _SENTENCE_SCORE
    score = _NUMBER_SCORE
    if Kind.DATE in kinds:
        score += _DATE_BONUS
    if texts:
        score -= _TEXT_PENALTY
    # A text cell with another separator beside a digit is a sign of the wrong split.
    if any(re.search(r"\d[;\t|,]|[;\t|,]\d", cell) for cell in texts):
        score -= _TORN_PENALTY
    return score
