"""The frozen reader of format 1, which gives the records of format 2. Files exist that need every line of it."""

import math
from typing import Any

import numpy as np

from bctx_fast.persistence.codec import RecordReader
from bctx_fast.persistence.index_codec import index_from
from bctx_fast.utils.types import Floats, State

# The tags of models and their settings, which are saved by their public names.
_MODELS = ("BCTAR", "BCTARCH", "BCTVolatility", "AutoBCTAR", "BCT", "BCTX")
_DESCRIPTIONS = (*_MODELS, "NormalInverseGamma", "KnownVariance", "Quantiles")
# The tags of the objects in a fit.
_NODE_STORES = ("ar", "differenced ar", "categorical", "variance", "errors", "custom")
_OBJECTS = ("fit", "many", "core", "ensemble", "trie", "history", "frontier", "alphabet", *_NODE_STORES)
# A history of format 2 holds this many of the last values.
_RECENT = 256


class _Reader(RecordReader):
    """In format 1 every JSON object has a tag, and a fit's objects hold their attributes under "state"."""

    def __call__(self, value: Any) -> Any:
        tag = value["is"] if isinstance(value, dict) else None
        if tag in _DESCRIPTIONS or tag in _OBJECTS:
            state = {name: self(part) for name, part in value["state"].items()}
            key = "public" if tag in _DESCRIPTIONS else "tag"
            return {key: tag} | state
        return super().__call__(value)

    def _read_dict(self, value: Any) -> dict[Any, Any]:
        return dict(self(value["items"]))

    def _read_base(self, value: Any) -> State:
        return {"user_base": value["name"]}

    def _read_index(self, value: Any) -> Any:
        parts = self(value["parts"])
        if isinstance(parts.get("freq"), dict) and "calendar" in parts["freq"]:
            parts["freq"] = {"business": "CustomBusinessDay", "fields": parts["freq"]["calendar"]}
        return index_from(parts)


def read(content: Any, arrays: bytes) -> State:
    """The format 2 record of a format 1 file's manifest content and arrays."""
    old = _Reader(arrays)(content)
    if old["tag"] == "fit":
        return {"fit": _fit(old)}
    fits = [(name, _fit(fit)) for name, fit in old["results"].items()]
    return {"fits": fits, "errors": list(old["errors"].items()), "warnings": list(old["warnings"].items())}


def _fit(old: State) -> State:
    """A fit, whose core is one tree or an ensemble of them."""
    core = old["_core"]
    beta = old["model"].get("beta")
    if core["tag"] == "core":
        posterior = _tree(core, beta)
        first = posterior
    else:
        members = [_tree(member, beta) for member in core["members"]]
        posterior = {"part": "average", "members": members, "log_priors": core["log_priors"], "temper": 1.0}
        first = members[0]
    return {
        "model": old["model"],
        "posterior": posterior,
        "history": _history(old, first),
        "source": _source(old["_source"]),
    }


def _tree(core: State, beta: float | None) -> State:
    """One tree. A differenced one kept the previous level at the end of its lags."""
    nodes = core["nodes"]
    trie = core["trie"]
    differenced = nodes["tag"] == "differenced ar"
    lags = nodes["memory"][:-1] if differenced else nodes["memory"]
    previous = float(nodes["memory"][-1]) if differenced else 0.0
    if nodes["tag"] == "variance":
        regressors = {"part": "volatility filter", "order": nodes["order"], "unit": nodes["unit"]}
    else:
        regressors = {"part": "lags", "order": len(lags)}
    contexts = {"part": "quantised", "thresholds": core["thresholds"], "ties": core["ties"], "depth": trie["depth"]}
    shape = {"part": "trie", "widths": (len(core["thresholds"]) + 1,) * trie["depth"], "beta": beta}
    return {
        "part": "tree",
        "pipeline": {"part": "pipeline", "regressors": regressors, "contexts": contexts, "differenced": differenced},
        "trie": shape | _some(trie, "children parent level scores"),
        "base": _base(nodes),
        "memory": lags,
        "symbols": core["recent_symbols"],
        "previous": previous,
        "nobs": core["nobs"],
        "rows": core["nobs"],
    }


def _some(state: State, names: str) -> State:
    """The entries with these names, which are split at spaces."""
    return {name: state[name] for name in names.split()}


def _base(nodes: State) -> State:
    """The base model, with its statistics at each node."""
    if nodes["tag"] in ("ar", "differenced ar"):
        return {"part": "ar"} | _some(nodes, "order intercept exog_names prior basis packed_prior noise stats")
    if nodes["tag"] == "categorical":
        return {"part": "categorical", "concentration": nodes["prior"]} | _some(nodes, "support labels stats")
    rows = {"table": np.concatenate(nodes["tables"], axis=1)} | _some(nodes, "leaves counts")
    if nodes["tag"] == "custom":
        return {"part": "user's rows", "extra": 0} | _some(nodes, "base training") | rows
    estimates = _some(nodes, "order unit coefficients precisions stalled") | _some(nodes["errors"], "df skew location")
    return {"part": "variance", "squares": float(rows["table"][-1].sum())} | estimates | rows


def _history(fit: State, tree: State) -> State:
    """The kept data and the last labels. `tree` is the first tree's record in format 2."""
    old = fit["_history"]
    # Shape (columns, rows), with the values first and any context last.
    rows = np.concatenate(old["blocks"], axis=1) if old["blocks"] else None
    recent = _last_values(tree) if rows is None else rows[0, -_RECENT:]
    return _some(old, "name exog_names has_context complete first_label ticks") | {
        "part": "history",
        "context_names": (),
        "alphabet": fit["_alphabet"] and fit["_alphabet"]["labels"],
        "calendar": None,
        "transform": _transform(fit["_source"], tree["nobs"]),
        "takes_raw": False,
        "rows": rows,
        "labels": _joined(old["labels"]) if old["labels"] and rows is not None else None,
        "last_labels": old["frontier"]["labels"],
        "unlabelled": old["frontier"]["unlabelled"],
        "reads_clock": False,
        "recent": recent.copy(),
        "last_context": rows[-1, -1:].copy() if rows is not None and old["has_context"] else None,
    }


def _transform(source: State | None, nobs: int) -> tuple[str, float, bool] | None:
    if not source or not source.get("transform"):
        return None
    # An update from Python left the remembered raw value behind.
    last_raw = source["last_raw"] if source["nobs"] == nobs else math.nan
    return source["transform"], last_raw, False


def _last_values(tree: State) -> Floats:
    """What a tree knows of the series' last values, for a fit that kept no data. Always at least one value."""
    if tree["pipeline"]["differenced"]:
        return np.array([tree["previous"]])
    if tree["pipeline"]["regressors"]["part"] == "lags" and len(tree["memory"]):
        return tree["memory"]
    return tree["base"].get("support", np.zeros(1))[:1]


def _source(old: State | None) -> State | None:
    return old and _some(old, "flags usual files")


def _joined(pieces: list[Any]) -> Any:
    return pieces[0].append(pieces[1:]) if len(pieces) > 1 else pieces[0]
