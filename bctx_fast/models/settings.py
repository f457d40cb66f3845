"""Checks of the settings that several models share. Each returns the value in the form that a model keeps."""

from collections.abc import Callable
from typing import Any

from bctx_fast.features.quantizers import checked_thresholds
from bctx_fast.utils import checks

SETTING_CHECKS: dict[str, Callable[[Any], Any]] = {
    "order": lambda value: checks.whole("order", value, 0, checks.MAX_ORDER),
    "ma": lambda value: checks.whole("ma", value, 0, checks.MAX_MA),
    "depth": lambda value: checks.whole("depth", value, 0, checks.MAX_DEPTH),
    "thresholds": checked_thresholds,
    "beta": lambda value: None if value is None else checks.probability("beta", value),
    "ties": lambda value: checks.one_of("ties", value, ("upper", "lower")),
    "intercept": lambda value: checks.flag("intercept", value),
}
