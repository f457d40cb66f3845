"""The frozen reader of format 1, which gives the records of format 2. Files exist that need every line of it."""

import math
from typing import Any

import numpy as np

from bctx_fast.persistence.codec import RecordReader
from bctx_fast.persistence.index_codec import index_from
from bctx_fast.utils.types import State

_DESCRIPTIONS = (
    *("BCTAR", "BCTARCH", "BCTVolatility", "AutoBCTAR", "BCT", "BCTX"),
    *("NormalInverseGamma", "KnownVariance", "Quantiles"),
)
_OBJECTS = (
    *("fit", "many", "core", "ensemble", "trie", "history", "frontier", "alphabet"),
    *("ar", "differenced ar", "categorical", "variance", "errors", "custom"),
)


class _Reader(RecordReader):
    def __call__(self, value: Any) -> Any:
        tag = value["is"] if isinstance(value, dict) else None
        if tag in _DESCRIPTIONS or tag in _OBJECTS:
            state = {name: self(part) for name, part in value["state"].items()}
            return {"public" if tag in _DESCRIPTIONS else "tag": tag} | state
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
    old = _Reader(arrays)(content)
    if old["tag"] == "fit":
        return {"fit": _fit(old)}
    fits = [(name, _fit(fit)) for name, fit in old["results"].items()]
    return {"fits": fits, "errors": list(old["errors"].items()), "warnings": list(old["warnings"].items())}


def _fit(old: State) -> State:
    core, beta = old["_core"], old["model"].get("beta")
    if core["tag"] == "core":
        posterior = first = _tree(core, beta)
    else:
        members = [_tree(member, beta) for member in core["members"]]
        posterior, first = (
            {"part": "average", "members": members, "log_priors": core["log_priors"], "temper": 1.0},
            members[0],
        )
    return {
        "model": old["model"],
        "posterior": posterior,
        "history": _history(old, first),
        "source": _source(old["_source"]),
    }


def _tree(core: State, beta: float | None) -> State:
    nodes, trie = core["nodes"], core["trie"]
    differenced, memory = nodes["tag"] == "differenced ar", nodes["memory"]
    regressors = {"part": "lags", "order": len(memory) - differenced}
    if nodes["tag"] == "variance":
        regressors = {"part": "volatility filter", "order": nodes["order"], "unit": nodes["unit"]}
    contexts = {"part": "quantised", "thresholds": core["thresholds"], "ties": core["ties"], "depth": trie["depth"]}
    shape = {"part": "trie", "widths": (len(core["thresholds"]) + 1,) * trie["depth"], "beta": beta}
    return {
        "part": "tree",
        "pipeline": {"part": "pipeline", "regressors": regressors, "contexts": contexts, "differenced": differenced},
        "trie": shape | _some(trie, "children parent level scores"),
        "base": _base(nodes),
        "memory": memory[:-1] if differenced else memory,
        "symbols": core["recent_symbols"],
        "previous": float(memory[-1]) if differenced else 0.0,
        "nobs": core["nobs"],
        "rows": core["nobs"],
    }


def _some(state: State, names: str) -> State:
    return {name: state[name] for name in names.split()}


def _base(nodes: State) -> State:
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
    old, source = fit["_history"], fit["_source"] or {}
    rows = np.concatenate(old["blocks"], axis=1) if old["blocks"] else None
    transform = None
    if source.get("transform"):
        # An update from Python left the remembered raw value behind.
        transform = (source["transform"], source["last_raw"] if source["nobs"] == tree["nobs"] else math.nan, False)
    lags = tree["memory"] if tree["pipeline"]["regressors"]["part"] == "lags" else np.zeros(0)
    if tree["pipeline"]["differenced"]:
        lags = np.array([tree["previous"]])
    elif not len(lags):
        lags = tree["base"].get("support", np.zeros(1))[:1]
    return _some(old, "name exog_names has_context complete first_label ticks") | {
        "part": "history",
        "context_names": (),
        "alphabet": fit["_alphabet"] and fit["_alphabet"]["labels"],
        "calendar": None,
        "transform": transform,
        "takes_raw": False,
        "rows": rows,
        "labels": _joined(old["labels"]) if old["labels"] and rows is not None else None,
        "last_labels": old["frontier"]["labels"],
        "unlabelled": old["frontier"]["unlabelled"],
        "reads_clock": False,
        "recent": (lags if rows is None else rows[0, -256:]).copy(),
        "last_context": rows[-1, -1:].copy() if rows is not None and old["has_context"] else None,
    }


def _source(old: State | None) -> State | None:
    return old and _some(old, "flags usual files")


def _joined(pieces: list[Any]) -> Any:
    return pieces[0].append(pieces[1:]) if len(pieces) > 1 else pieces[0]
