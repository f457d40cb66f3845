"""What a backtest makes of a `Selection`. Its search has seen the test values, so only its arguments are used."""

from collections.abc import Mapping
from typing import Any


def as_model(model: Any) -> Any:
    """For a `Selection`, or those of many series, the model that repeats its search. Anything else stays as it is."""
    selection: Any = next(iter(model.values()), None) if isinstance(model, Mapping) else model
    is_selection = hasattr(selection, "_repeated") and not isinstance(model, type)
    return selection._repeated() if is_selection else model


def search_arguments(model: Any) -> Any:
    """The `SearchArguments` of a model that repeats a search, and otherwise None."""
    return getattr(model, "_search_arguments", None)
