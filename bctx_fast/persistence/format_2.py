"""From format 2 to format 3, which keeps a series' cursor apart from what its posterior has learnt."""

from bctx_fast.utils.types import State

# Where format 2 kept a seasonal family's floor, among its settings.
_FLOOR = 4


def upgrade(record: State) -> State:
    """The record of a fit, or of many fits, in format 3. The one given is used up."""
    if "fit" in record:
        return {"fit": _fit(record["fit"])}
    return record | {"fits": [(name, _fit(fit)) for name, fit in record["fits"]]}


def _fit(fit: State) -> State:
    posterior = fit.pop("posterior")
    cursor, rows = _take_cursor(posterior)
    return fit | {"tracker": {"part": "tracker", "posterior": posterior, "cursor": cursor, "rows": rows}}


def _take_cursor(posterior: State) -> tuple[State, int]:
    """Remove the series' own state from a posterior's record. Returns it, and the number of rows taken in."""
    if "members" in posterior:
        cursors, rows = zip(*map(_take_cursor, posterior["members"]), strict=True)
        return {"parts": list(cursors)}, rows[0]
    cursor: State
    if "boosters" in posterior:
        cursor = {"parts": [{"memory": booster.pop("memory")} for booster in posterior["boosters"]]}
        _upgrade_forest(posterior)
    elif posterior["part"] == "seasonal":
        floor = float(posterior["settings"][_FLOOR])
        cursor = {"memory": posterior.pop("state"), "position": posterior.pop("position"), "floor": floor}
    else:
        cursor = {name: posterior.pop(name) for name in ("memory", "symbols", "previous")}
    return cursor, posterior.pop("rows")


def _upgrade_forest(forest: State) -> None:
    """Move each booster's program to the forest, and turn its numbered link into a likelihood."""
    boosters = forest["boosters"]
    forest["programs"] = [booster.pop("program") for booster in boosters]
    for booster, program in zip(boosters, forest["programs"], strict=True):
        link, df, factor = booster.pop("link")
        kind, nuisance = {0: ("mean", [factor]), 1: ("log scale", [df]), 2: ("log odds", [])}[link]
        booster["likelihood"] = {"part": kind, "nuisance": nuisance}
        booster["names"] = program["names"]
        booster["forms"] = program["forms"]
    if forest["part"] == "student forest" and len(boosters) == 1:
        forest["part"] = "volatility forest"
