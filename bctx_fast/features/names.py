"""The names of features, as users read them in a forest's questions, importances and explanations."""

# Stands for the modelled series in a name. A fit knows its transform, and so shows "log return" or "price" there.
THE_SERIES = "{y}"


def counted(number: float, unit: str) -> str:
    """As in "1 row" and "8 weeks"."""
    return f"{number:g} {unit}" if number == 1 else f"{number:g} {unit}s"


def lag_name(name: str, k: int) -> str:
    if k == 0:
        return name
    return f"last {name}" if k == 1 else f"{name} {k} steps ago"


def ewma_name(name: str, halflife: float) -> str:
    return f"EWMA of {name} (half-life {counted(halflife, 'row')})"


def volatility_ratio_name(halflife: float, reference: float) -> str:
    """The EWMA of absolute values at one half-life, over that at another."""
    return f"volatility ratio (half-lives {halflife:g}/{reference:g} rows)"


def profile_name(name: str, cycle: str, halflife: float) -> str:
    """A profile is an EWMA for each slot of a cycle. `cycle` is as in "week", and the half-life counts those."""
    return f"time-of-{cycle} profile of {name} (half-life {counted(halflife, cycle)})"
