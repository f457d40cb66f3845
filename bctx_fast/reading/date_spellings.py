"""One date or time of day, as people write it."""

import datetime as dt
import re
import unicodedata
from functools import lru_cache

ORDERS = ("dmy", "mdy", "ymd")
_ZONE = r"(?: ?(?:[A-Z]{1,4})?(?:[-+][0-9]{1,2}:?[0-9]{0,2})?)?"
TIME = r"[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)?(?: ?[AaPp][.]?[Mm][.]?)?" + _ZONE
BARE_TIME = r"([01][0-9]|2[0-3])([0-5][0-9])([0-5][0-9])([0-9]{6}|[0-9]{3}|)"
# The end of an interval, which its start stands for.
INTERVAL_END = " (?:-|\u2013|to) [0-9].{4,}$"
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
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_WEEKDAYS += " montag dienstag mittwoch donnerstag freitag samstag sonntag"
_FILLERS = {
    "st",
    "nd",
    "rd",
    "th",
    "er",
    "of",
    "de",
    "del",
    "at",
    "m",
    "\u5e74",
    "\u6708",
    "\u65e5",
    "\ub144",
    "\uc6d4",
    "\uc77c",
}
_EPOCH = dt.date(1970, 1, 1).toordinal()
_YEARS = range(1000, 10_000)
_PLAUSIBLE_YEARS = range(1600, 2200)


@lru_cache(maxsize=1024)
def _meaning(word: str) -> int | None:
    """A month's number, 0 for a word that says nothing more, or None."""
    months = {n for n, names in enumerate(_MONTHS, 1) if any(name.startswith(word) for name in names.split())}
    if len(word) >= 3 and len(months) == 1:
        return months.pop()
    is_weekday = len(word) >= 2 and any(day.startswith(word) for day in _WEEKDAYS.split())
    return 0 if is_weekday or word in _FILLERS else None


def _day_number(year: str, month: str | int, day: str | int) -> int | None:
    number = int(year)
    if len(year) == 2:
        # Data lies in the past, or at most a few years ahead.
        number += 2000 if 2000 + number <= dt.date.today().year + 5 else 1900
    try:
        return (
            dt.date(number, int(month), int(day)).toordinal() - _EPOCH if number in _YEARS and len(year) <= 4 else None
        )
    except (ValueError, OverflowError):
        return None


def readings(text: str) -> tuple[int | None, ...]:
    """Days since 1970 under each of ORDERS, or None where that order cannot read it."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text)))
    text = text.lower()
    if quarter := re.fullmatch(r"(\d{4})[-/: ]?q([1-4])|(?:q([1-4])|([1-4])q)[-/ ]?(\d{4})", text):
        first = 3 * int(quarter[2] or quarter[3] or quarter[4]) - 2
        return (_day_number(quarter[1] or quarter[5], first, 1),) * 3
    if week := re.fullmatch(r"(\d{4})-?w(0[1-9]|[1-4]\d|5[0-3])", text):
        return (dt.date.fromisocalendar(max(int(week[1]), 1), 1, 1).toordinal() - _EPOCH + 7 * (int(week[2]) - 1),) * 3
    parts, meanings = re.findall("[0-9]+", text), [_meaning(word) for word in re.findall(r"[^\W\d_]+", text)]
    months = [meaning for meaning in meanings if meaning]
    if None in meanings or len(months) > 1 or len(text) > 48 or re.search(r"[^\w\s./,'-]|^-", text):
        return (None,) * 3
    return _with_month_name(parts, months[0]) if months else _in_digits(parts, text)


def _with_month_name(parts: list[str], month: int) -> tuple[int | None, ...]:
    if len(parts) == 1:
        return (_day_number(parts[0], month, 1),) * 3
    if len(parts) != 2:
        return (None,) * 3
    year_first, year_last = _day_number(parts[0], month, parts[1]), _day_number(parts[1], month, parts[0])
    return (year_first,) * 3 if len(parts[0]) == 4 else (year_last,) * 3


def _in_digits(parts: list[str], text: str) -> tuple[int | None, ...]:
    if len(parts) == 1 and text.isdigit() and len(text) in (4, 6, 8):
        plausible = int(text[:4]) in _PLAUSIBLE_YEARS
        return (_day_number(text[:4], text[4:6] or 1, text[6:] or 1) if plausible else None,) * 3
    if len(parts) == 2 and "," not in text and ("." not in text or len(parts[1]) == 4):
        year, month = parts if len(parts[0]) == 4 else parts[::-1]
        return (
            _day_number(year, month, 1)
            if len(year) == 4 and len(month) <= 2 and int(year) in _PLAUSIBLE_YEARS
            else None,
        ) * 3
    if len(parts) != 3 or "," in text or len(parts[1]) > 2:
        return (None,) * 3
    a, b, c = parts
    if len(a) == 4:
        return (_day_number(a, b, c) if len(c) <= 2 else None,) * 3
    return _day_number(c, b, a), _day_number(c, a, b), _day_number(a, b, c) if len(c) <= 2 else None


def clock(text: str) -> tuple[int, int | None] | None:
    """Nanoseconds since midnight, and the offset from UTC in minutes if there is one."""
    if not text:
        return 0, None
    found = re.fullmatch(
        r"(\d+):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? ?(?:([AaPp])\.?[Mm]\.?)? ?([A-Z]*)(?:([-+])(\d\d?):?(\d\d)?)?",
        text,
    )
    if not found:
        return None
    hour, minute, second = (int(found[i] or 0) for i in (1, 2, 3))
    if hour > (12 if found[5] else 24) or minute > 59 or second > 60:
        return None
    if found[5]:
        hour = hour % 12 + 12 * (found[5] in "Pp")
    offset = 0 if found[6] in ("Z", "UTC", "GMT") else None
    if found[7]:
        offset = int(found[7] + "1") * (60 * int(found[8]) + int(found[9] or 0))
    return ((hour * 60 + minute) * 60 + second) * 10**9 + int((found[4] or "")[:9].ljust(9, "0")), offset


def is_time(cell: str) -> bool:
    return re.fullmatch(TIME, cell) is not None


def is_date(cell: str) -> bool:
    day = re.sub(f"[T ,_]+({TIME}|{BARE_TIME})$", "", re.sub(INTERVAL_END, "", cell))
    return any(reading is not None for reading in readings(day))
