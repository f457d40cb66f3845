"""What a user can say about a file, where it does not speak for itself."""

from dataclasses import dataclass

from bctx_fast.reading.date_spellings import ORDERS
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read_series` that say how a file is written; see there."""

    date_column: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    keep_signs: bool = False
    # What an earlier file of the same series turned out to use. These settle only what is ambiguous.
    usual_date_order: str | None = None
    usual_decimal: str | None = None

    def __post_init__(self) -> None:
        if self.date_order is not None:
            checks.one_of("date_order", self.date_order, ORDERS)
        if self.decimal is not None:
            checks.one_of("decimal", self.decimal, (".", ","))
        if self.separator is not None:
            separator = _SEPARATOR_NAMES.get(self.separator, self.separator)
            if len(separator) != 1 or not separator.isascii() or separator in '"\r\n':
                raise InputError(f"separator must be one character, 'tab' or 'space', not {separator!r}.")
            object.__setattr__(self, "separator", separator)
