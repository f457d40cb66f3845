"""One date or time of day, as people write it."""

import datetime as dt
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

ORDERS = ("dmy", "mdy", "ymd")
# Years that a bare number may stand for.
PLAUSIBLE_YEARS = range(1600, 2200)

# These patterns suit both `re` and Arrow.
_ZONE = r"(?: ?(?:[A-Z]{1,4})?(?:[-+][0-9]{1,2}:?[0-9]{0,2})?)?"
TIME = r"[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)?(?: ?[AaPp][.]?[Mm][.]?)?" + _ZONE
# HHMMSS, with milliseconds or microseconds if any.
BARE_TIME = r"([01][0-9]|2[0-3])([0-5][0-9])([0-5][0-9])([0-9]{6}|[0-9]{3}|)"
# The end of an interval, which its start stands for.
INTERVAL_END = " (?:-|\u2013|to) [0-9].{4,}$"

_TIME_PARTS = re.compile(
    r"(?P<hour>\d+):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r" ?(?:(?P<half>[AaPp])\.?[Mm]\.?)?"
    r" ?(?P<zone>[A-Z]*)(?:(?P<sign>[-+])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?"
)
_QUARTERS = (
    re.compile(r"(?P<year>\d{4})[-/:_ ]*q ?(?P<quarter>[1-4])"),
    re.compile(r"q ?(?P<quarter>[1-4])[-/_, ]*(?P<year>\d{4})"),
    re.compile(r"(?P<quarter>[1-4])q[-/_ ]*(?P<year>\d{4})"),
)
_WEEK = r"(?:w|wk|week|cw|kw)[-. ]*(?P<week>\d{1,2})"
_WEEKS = (
    re.compile(rf"(?P<year>\d{{4}})[-/:_,. ]*{_WEEK}(?:-(?P<weekday>[1-7]))?"),
    re.compile(rf"{_WEEK}[-/_,. ]+(?P<year>\d{{4}})"),
)

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents. Any start of three letters serves.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_WEEKDAYS = (
    "monday tuesday wednesday thursday friday saturday sunday "
    "montag dienstag mittwoch donnerstag freitag samstag sonntag"
)
# Words that add nothing to a date: ordinals, prepositions, the M of 2020M01, and the CJK year, month and day.
_FILLERS = "st nd rd th er of de del at m \u5e74 \u6708 \u65e5 \ub144 \uc6d4 \uc77c"
# What a column that holds one part of a date is called, in the languages of _MONTHS.
_PART_NAMES = {
    "year": "year yr yyyy jahr annee ano anno jaar",
    "quarter": "quarter qtr quartal trimestre kwartaal",
    "month": "month mo monat mois mes mese maand",
    "week": "week wk woche kw semaine semana settimana",
    "day": "day dy dd tag jour dia giorno dag",
    "hour": "hour hr hh stunde heure hora ora uur",
    "minute": "minute minuto minuut",
    "second": "second sec sekunde seconde segundo secondo",
}
_EPOCH = dt.date(1970, 1, 1).toordinal()
_FOUR_DIGIT_YEARS = range(1000, 10_000)
# A two-digit year lies in the past, or at most this many years ahead.
_YEARS_AHEAD = 5
_LONGEST_DATE = 48

# Days since 1970 under each of ORDERS, with None where that order cannot read the text.
Readings = tuple[int | None, int | None, int | None]
_UNREADABLE: Readings = (None, None, None)


class TimeOfDay(NamedTuple):
    nanoseconds: int
    # From UTC, in minutes; None if the text gives none.
    offset: int | None


def _folded(text: str) -> str:
    """In lower case and without accents."""
    if not text.isascii():
        decomposed = unicodedata.normalize("NFKD", text)
        text = unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", decomposed))
    return text.lower()


def part_named(name: str) -> str | None:
    """The part of a date or time, such as "year" or "hour", that a column of this name holds."""
    word = _folded(name).strip("<>#. ")
    return next((part for part, names in _PART_NAMES.items() if word in names.split()), None)


def names_part_of_time(name: str) -> bool:
    return name.lower() in ("time", *_PART_NAMES)


@lru_cache(maxsize=1024)
def _meaning(word: str) -> int | None:
    """A month's number, 0 for a word that says nothing more, or None for a word that is no part of a date."""
    months = {n for n, names in enumerate(_MONTHS, 1) if any(name.startswith(word) for name in names.split())}
    if len(word) >= 3 and len(months) == 1:
        return months.pop()
    is_weekday = len(word) >= 2 and any(day.startswith(word) for day in _WEEKDAYS.split())
    return 0 if is_weekday or word in _FILLERS.split() else None


def _day_number(year: str, month: str | int, day: str | int) -> int | None:
    """Days since 1970, or None if there is no such day."""
    number = int(year)
    if len(year) == 2:
        is_recent = 2000 + number <= dt.date.today().year + _YEARS_AHEAD
        number += 2000 if is_recent else 1900
    if number not in _FOUR_DIGIT_YEARS or len(year) > 4:
        return None
    try:
        return dt.date(number, int(month), int(day)).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return None


def _in_any_order(day: int | None) -> Readings:
    return day, day, day


def readings(text: str) -> Readings:
    """Days since 1970 under each of ORDERS. A month, quarter, week or year gives its first day."""
    text = _folded(text)
    period_start = _quarter_or_week(text)
    if period_start is not None:
        return _in_any_order(period_start)
    numerals = re.findall("[0-9]+", text)
    meanings = [_meaning(word) for word in re.findall(r"[^\W\d_]+", text)]
    months = [meaning for meaning in meanings if meaning]
    has_stray_sign = re.search(r"[^\w\s./,'-]|^-", text) is not None
    if None in meanings or len(months) > 1 or len(text) > _LONGEST_DATE or has_stray_sign:
        return _UNREADABLE
    if months:
        return _in_any_order(_with_month_name(numerals, months[0]))
    if "," in text:
        return _UNREADABLE
    if len(numerals) == 3:
        return _three_numerals(*numerals)
    if len(numerals) == 2:
        return _in_any_order(_year_and_month(numerals, dotted="." in text))
    return _in_any_order(_run_of_digits(text))


def _quarter_or_week(text: str) -> int | None:
    """As in 2020Q1, or an ISO week as in 2020-W05."""
    for pattern in _QUARTERS:
        found = pattern.fullmatch(text)
        if found:
            return _day_number(found["year"], 3 * int(found["quarter"]) - 2, 1)
    for pattern in _WEEKS:
        found = pattern.fullmatch(text)
        if found:
            weekday = int(found.groupdict().get("weekday") or 1)
            try:
                return dt.date.fromisocalendar(int(found["year"]), int(found["week"]), weekday).toordinal() - _EPOCH
            except ValueError:
                return None
    return None


def _with_month_name(numerals: list[str], month: int) -> int | None:
    if len(numerals) == 1:
        return _day_number(numerals[0], month, 1)
    if len(numerals) != 2:
        return None
    first, last = numerals
    if len(first) == 4:
        return _day_number(first, month, last)
    return _day_number(last, month, first)


def _run_of_digits(text: str) -> int | None:
    """YYYY, YYYYMM or YYYYMMDD."""
    if not re.fullmatch("[0-9]{4}(?:[0-9]{2}){0,2}", text) or int(text[:4]) not in PLAUSIBLE_YEARS:
        return None
    return _day_number(text[:4], text[4:6] or 1, text[6:] or 1)


def _year_and_month(numerals: list[str], dotted: bool) -> int | None:
    first, last = numerals
    if dotted and len(last) != 4:  # 2020.11 is a number.
        return None
    year, month = (first, last) if len(first) == 4 else (last, first)
    if len(year) != 4 or len(month) > 2 or int(year) not in PLAUSIBLE_YEARS:
        return None
    return _day_number(year, month, 1)


def _three_numerals(first: str, middle: str, last: str) -> Readings:
    if len(middle) > 2:
        return _UNREADABLE
    year_first = _day_number(first, middle, last) if len(last) <= 2 else None
    if len(first) == 4:
        return _in_any_order(year_first)
    day_first = _day_number(last, middle, first)
    month_first = _day_number(last, first, middle)
    return day_first, month_first, year_first


def time_of_day(text: str) -> TimeOfDay | None:
    """The time since midnight and its offset, or None if this is no time. Empty text is midnight."""
    if not text:
        return TimeOfDay(0, None)
    found = _TIME_PARTS.fullmatch(text)
    if not found:
        return None
    hour = int(found["hour"])
    minute = int(found["minute"])
    second = int(found["second"] or 0)
    last_hour = 12 if found["half"] else 24
    if hour > last_hour or minute > 59 or second > 60:
        return None
    if found["half"]:
        hour %= 12
    if found["half"] in ("P", "p"):
        hour += 12
    seconds = (hour * 60 + minute) * 60 + second
    nanoseconds = int((found["fraction"] or "")[:9].ljust(9, "0"))
    return TimeOfDay(seconds * 10**9 + nanoseconds, _offset(found))


def _offset(time: re.Match[str]) -> int | None:
    if time["sign"]:
        minutes = 60 * int(time["zone_hours"]) + int(time["zone_minutes"] or 0)
        return -minutes if time["sign"] == "-" else minutes
    return 0 if time["zone"] in ("Z", "UTC", "GMT") else None


def is_time(cell: str) -> bool:
    return re.fullmatch(TIME, cell) is not None


def is_date(cell: str) -> bool:
    """Whether some order reads the cell as a date, with or without a time."""
    start = re.sub(INTERVAL_END, "", cell)
    day = re.sub(f"[T ,_]+({TIME}|{BARE_TIME})$", "", start)
    return readings(day) != _UNREADABLE
