"""How a tree forecasts after missing values. What it learns, and so its evidence, is not changed here.

An imputed symbol is a guess, so a context is cut before it: the node there has the values of every context that
the missing symbol could have led to. A row with an imputed lag is forecast by the base's `Bridge`, if it has one.
"""

from typing import NamedTuple

import numpy as np

from bctx_fast.data.series import Observed
from bctx_fast.features.cursor import Cursor
from bctx_fast.features.parts import Future
from bctx_fast.features.trail import Trail
from bctx_fast.posterior.adding import TreeParts
from bctx_fast.utils.types import Floats, Ints, Parameters


class Gaps(NamedTuple):
    """The missing values among some rows, and just before them."""

    depth: int
    # The positions of the rows with an imputed symbol. The first is negative, and stands for the cursor's.
    guessed: Ints
    rows: int
    # None if the base has no bridge.
    trail: Trail | None

    @classmethod
    def among(cls, tree: TreeParts, cursor: Cursor, data: Observed) -> "Gaps | None":
        """None if there are none, or if the tree asks learnt questions, whose features allow for gaps themselves."""
        has_missing = data.imputed_variance is not None and data.imputed_variance.any()
        if not (has_missing or cursor.unknown or cursor.trail is not None) or tree.pipeline.contexts.cuts is None:
            return None
        depth = tree.trie.depth
        guessed = np.array([cursor.unknown - depth - 1])
        if data.imputed_variance is not None and data.context is None:
            guessed = np.append(guessed, np.flatnonzero(data.imputed_variance))
        has_lags = len(cursor.memory) > 0 or tree.pipeline.differenced
        trail = Trail.of(cursor, data, tree.pipeline.differenced) if has_lags and tree.base.has_bridge else None
        return cls(depth, guessed, len(data.values), trail)

    def noted_in(self, cursor: Cursor) -> Cursor:
        """The cursor after these rows, with what it must remember of the gaps."""
        known = self.rows - 1 - int(self.guessed[-1])
        trail = None if self.trail is None else self.trail.kept()
        return cursor._replace(unknown=max(self.depth - known, 0), trail=trail)

    def bridged(self, tree: TreeParts, block: int, plug_in: bool) -> Parameters | None:
        """The bridge's forecasts. They must be made before the base learns from the rows."""
        return None if self.trail is None else tree.base.bridge(self.trail, block, plug_in)

    def widen(self, tree: TreeParts, log_weights: Floats, parameters: Parameters, bridged: Parameters | None) -> None:
        """Change the rows' mixtures in place. `log_weights` has shape (rows, depth + 1), root first."""
        rows = np.arange(self.rows)
        last_guess = self.guessed[self.guessed.searchsorted(rows) - 1]
        known = rows - 1 - last_guess
        if bridged is not None:
            spanned = np.flatnonzero(~np.isnan(bridged["loc"]))
            known[spanned] = 0
            roots = spanned * (self.depth + 1)
            tree.base.impose(parameters, roots, {name: values[spanned] for name, values in bridged.items()})

        cut = np.flatnonzero(known < self.depth)
        own = log_weights[cut]
        is_merged = np.arange(self.depth + 1) >= known[cut, None]
        merged = np.logaddexp.reduce(np.where(is_merged, own, -np.inf), axis=1)
        log_weights[cut] = np.where(is_merged, -np.inf, own)
        log_weights[cut, known[cut]] = merged


class Starts:
    """Where paths start after missing values: each has its own draw of the true values behind the imputed lags."""

    def __init__(self, tree: TreeParts, cursor: Cursor, future: Future, plug_in: bool) -> None:
        self.cursor = cursor
        self.differenced = tree.pipeline.differenced
        trail = Trail.of(cursor, future.first_row(), self.differenced)
        self.mean, covariance = tree.base.lag_errors(trail, plug_in)
        # The covariance is singular where a lag was observed.
        variances, directions = np.linalg.eigh(covariance)
        self.root = directions * np.sqrt(np.maximum(variances, 0.0))

    def draw(self, paths: int, rng: np.random.Generator) -> Floats:
        """A row for each path: its lags, oldest first, and then its last value before differencing."""
        normals = rng.standard_normal((-(-paths // 2), len(self.mean)))
        # Antithetic pairs leave the mean of the paths with no noise from here.
        normals = np.stack((normals, -normals), axis=1).reshape(-1, len(self.mean))[:paths]
        errors = (self.mean + normals @ self.root.T)[:, ::-1]
        lag_errors = np.diff(errors) if self.differenced else errors
        return np.ascontiguousarray(
            np.column_stack((self.cursor.memory + lag_errors, self.cursor.previous + errors[:, -1]))
        )
