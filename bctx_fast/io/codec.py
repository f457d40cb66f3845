"""Fits as JSON and raw arrays. Only the classes listed here are ever built from a file.

The tags and the attributes of these classes are the file format. To rename or add an attribute, raise
`saving.VERSION` and add a migration.
"""

import dataclasses
import datetime as dt
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bctx_fast._core import Core
from bctx_fast._data.alphabet import Alphabet
from bctx_fast._data.history import Frontier, History
from bctx_fast._data.series import is_pandas
from bctx_fast._engine.trie import Trie
from bctx_fast._ensemble import Ensemble
from bctx_fast.bases.ar.nodes import ARNodes, DifferencedARNodes
from bctx_fast.bases.categorical import CategoricalNodes
from bctx_fast.bases.custom import BaseModel, CustomNodes
from bctx_fast.bases.variance.errors import Errors
from bctx_fast.bases.variance.nodes import VarianceNodes
from bctx_fast.fit import Fit
from bctx_fast.jobs.many import ManyFits
from bctx_fast.models.ar import BCTAR
from bctx_fast.models.arch import BCTARCH
from bctx_fast.models.auto import AutoBCTAR
from bctx_fast.models.custom import BCTX
from bctx_fast.models.discrete import BCT
from bctx_fast.models.volatility import BCTVolatility
from bctx_fast.priors import KnownVariance, NormalInverseGamma
from bctx_fast.quantizers import Quantiles

_CLASSES: dict[str, Any] = {
    "fit": Fit,
    "many": ManyFits,
    "core": Core,
    "ensemble": Ensemble,
    "trie": Trie,
    "history": History,
    "frontier": Frontier,
    "alphabet": Alphabet,
    "ar": ARNodes,
    "differenced ar": DifferencedARNodes,
    "categorical": CategoricalNodes,
    "variance": VarianceNodes,
    "errors": Errors,
    "custom": CustomNodes,
} | {
    kind.__name__: kind
    for kind in (
        BCTAR,
        BCTARCH,
        BCTVolatility,
        AutoBCTAR,
        BCT,
        BCTX,
        NormalInverseGamma,
        KnownVariance,
        Quantiles,
    )
}
_TAGS = {kind: tag for tag, kind in _CLASSES.items()}
_DTYPES = {"<f8", "<i8", "<i4", "<i2", "|u1", "|b1"}


class Encoder:
    """Turns a value into JSON's types, passing the bytes of its arrays to `write`."""

    def __init__(self, write: Callable[[Any], Any]) -> None:
        self._write, self._offset = write, 0

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if isinstance(value, float):
            return value if math.isfinite(value) else {"is": "float", "text": str(value)}
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, np.ndarray):
            return self._array(value)
        if type(value) in _TAGS:
            state = value._asdict() if hasattr(value, "_asdict") else value.__getstate__() or {}
            # A user's own states are any objects at all; loading makes them again from the rows.
            state = state | {"states": []} if isinstance(value, CustomNodes) else state
            return {"is": _TAGS[type(value)], "state": {name: self(part) for name, part in state.items()}}
        if isinstance(value, list):
            return list(map(self, value))
        if isinstance(value, tuple):
            return {"is": "tuple", "items": list(map(self, value))}
        if isinstance(value, dict):
            return {"is": "dict", "items": [[self(key), self(part)] for key, part in value.items()]}
        if isinstance(value, BaseModel):
            return {"is": "base", "name": type(value).__name__}
        if is_pandas(value, "Index"):
            from bctx_fast.io.index_codec import index_parts

            return {"is": "index", "parts": self(index_parts(value))}
        if isinstance(value, dt.date):
            return {"is": "time" if isinstance(value, dt.datetime) else "day", "text": value.isoformat()}
        raise ValueError(f"Cannot save the name or label {value!r}. Use text, numbers, dates or tuples of them.")

    def _array(self, array: Any) -> dict[str, Any]:
        array = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        self._write(array.reshape(-1).view(np.uint8))
        start, self._offset = self._offset, self._offset + array.nbytes
        return {"is": "array", "dtype": array.dtype.str, "shape": array.shape, "offset": start}


class Decoder:
    def __init__(self, arrays: bytes, base: BaseModel | None) -> None:
        self._arrays, self._base = arrays, base

    def __call__(self, value: Any) -> Any:
        if isinstance(value, list):
            return list(map(self, value))
        if not isinstance(value, dict):
            return value
        tag = value["is"]
        if tag in _CLASSES:
            return self._build(_CLASSES[tag], {name: self(part) for name, part in value["state"].items()})
        return getattr(self, f"_read_{tag}")(value)

    def _build(self, kind: Any, state: dict[str, Any]) -> Any:
        if dataclasses.is_dataclass(kind) or issubclass(kind, tuple):
            return kind(**state)
        built = object.__new__(kind)
        vars(built).update(state)
        if kind is Core:
            _check_links(built)
            if isinstance(built.nodes, CustomNodes):
                _score_again(built)
        return built

    def _read_float(self, value: Any) -> float:
        return float(value["text"])

    def _read_day(self, value: Any) -> dt.date:
        return dt.date.fromisoformat(value["text"])

    def _read_time(self, value: Any) -> Any:
        import pandas as pd

        return pd.Timestamp(value["text"])

    def _read_tuple(self, value: Any) -> tuple[Any, ...]:
        return tuple(self(value["items"]))

    def _read_dict(self, value: Any) -> dict[Any, Any]:
        return dict(self(value["items"]))

    def _read_array(self, value: Any) -> Any:
        if value["dtype"] not in _DTYPES:
            raise TypeError(f"an array of {value['dtype']}")
        flat = np.frombuffer(self._arrays, value["dtype"], math.prod(value["shape"]), value["offset"])
        return flat.reshape(value["shape"]).copy()

    def _read_base(self, value: Any) -> BaseModel:
        if self._base is None:
            raise MissingBase(f"This fit has a base model of your own. Give it: load(path, base={value['name']}(...)).")
        return self._base

    def _read_index(self, value: Any) -> Any:
        from bctx_fast.io.index_codec import index_from

        return index_from(self(value["parts"]))


class MissingBase(ValueError):
    """The file is sound, but needs the user's base model."""


def _check_links(core: Core) -> None:
    """Kernels trust their indices."""
    trie = core.trie
    links = np.concatenate([trie.children.ravel(), trie.parent, getattr(core.nodes, "leaves", trie.parent)])
    lengths = {
        len(table)
        for table in (
            trie.children,
            trie.parent,
            trie.level,
            trie.scores,
            getattr(core.nodes, "stats", trie.parent),
        )
    }
    if (
        lengths != {trie.size}
        or links.min() < 0
        or links.max() >= trie.size
        or core.recent_symbols.max(initial=0) >= trie.m
    ):
        raise TypeError("its tree is inconsistent")


def _score_again(core: Core) -> None:
    nodes: Any = core.nodes
    saved, nodes.base = core.log_evidence, nodes.base.prepare(nodes.training)
    core._score(core.trie.all_nodes())
    if not math.isclose(core.log_evidence, saved, rel_tol=1e-6, abs_tol=0.01):
        raise MissingBase("This base model gives another evidence than the saved one. Give it with the same settings.")
