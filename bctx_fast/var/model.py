"""BCT-VAR."""

import copy
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from bctx_fast.data.series import Observed, Shape, check_length, check_varies
from bctx_fast.features.pipeline import Pipeline
from bctx_fast.features.quantizers import resolve_thresholds
from bctx_fast.joint.protocol import JointModel, JointWalk, WalkOptions
from bctx_fast.models.settings import SETTING_CHECKS
from bctx_fast.pooled.history import PanelHistory
from bctx_fast.pooled.panel import Reading
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.utils import checks
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd
from bctx_fast.utils.runtime import warn
from bctx_fast.utils.times import is_dated
from bctx_fast.utils.workers import Spreading
from bctx_fast.var.base import VARBase
from bctx_fast.var.columns import Columns, noiseless
from bctx_fast.var.fit import VARFit
from bctx_fast.var.frames import Frame, Names, naming, read_frame
from bctx_fast.var.history import FrameHistory, Training, Transforms, TransformSetting, checked_transforms, trimmed
from bctx_fast.var.priors import NormalInverseWishart, resolve_prior
from bctx_fast.var.rows import Crossed, VectorLags
from bctx_fast.var.settings import checked_contexts, positions_of, thresholds_by_column
from bctx_fast.var.walking import VARWalk

# The most entries in a row: the constant, the lags and the values. A node then keeps 4 MB of statistics.
_WIDEST_ROW = 1024


@dataclass(frozen=True)
class BCTVAR(JointModel):
    """A context tree with a vector autoregression in each state.

    Parameters
    ----------
    order : int, default 1
        The number of lags of every series.
    depth : int, default 5
        How many past symbols a state may read.
    thresholds : float, sequence of float, Quantiles or dict, optional
        Where the columns of `on` are cut into symbols: one setting for all of them, or a dict with one for each.
        By default, at each one's median in the fitted data.
    on : name or list of names, optional
        The column or columns whose quantised values are the context. By default, the first that is not constant.
        With several, a symbol is a combination of their bands.
    intercept : bool, default True
        Whether each state's regressions have a constant.
    prior : NormalInverseWishart, optional
        The prior of each state's parameters. The default is a Minnesota prior that does not depend on the units.
    beta : float, optional
        The prior probability that a node is a leaf. By default 1 - 2^(1-m), for m symbols.
    """

    order: int = 1
    depth: int = 5
    thresholds: Any = None
    on: Any = None
    intercept: bool = True
    prior: NormalInverseWishart | None = None
    beta: float | None = None

    # What `select` asks of a model.
    _prior_setting: ClassVar[str] = "prior"
    _is_autoregression: ClassVar[bool] = False
    _estimates_settings: ClassVar[bool] = False
    # In a backtest: the columns in the user's order, which a panel does not keep.
    _names: ClassVar[Names | None] = None

    def __post_init__(self) -> None:
        for name in ("order", "depth", "intercept", "beta"):
            object.__setattr__(self, name, SETTING_CHECKS[name](getattr(self, name)))
        on, thresholds = checked_contexts(self.on, self.thresholds)
        object.__setattr__(self, "on", on)
        object.__setattr__(self, "thresholds", thresholds)
        if not isinstance(self.prior, NormalInverseWishart | None):
            raise InputError(f"prior must be NormalInverseWishart or None, not {self.prior!r:.80}.")

    def fit(
        self,
        y: Any,
        *,
        hold_back: int | None = None,
        keep_data: bool = True,
        transform: TransformSetting = None,
        n_jobs: int = -1,
        executor: Any = None,
    ) -> VARFit[Self]:
        """Fit the model to several series together.

        Parameters
        ----------
        y : DataFrame, dict or array of shape (n, series)
            A wide or long frame, or a dict of series. An array's columns are named 0, 1, ... The fit starts once every
            series has. After that, a row with a missing value keeps its place, and is not scored.
        hold_back : int, optional
            How many of the first rows are context only. By default, the larger of depth and order.
        keep_data : bool, default True
            Whether to keep a copy of the series, which `state_sequence` and `residuals` need.
        transform : {"diff", "log", "logreturn", "return"} or dict, optional
            Model this transform of every series, or by name of some. The fit then takes raw values in its updates.
        n_jobs, executor : optional
            As in `Model.fit`: the threads or workers that are used past two million rows.

        Returns
        -------
        VARFit
            The posterior, which can forecast, take updates and be saved.

        Raises
        ------
        InputError
            If the data or the arguments do not suit the model. The message names the cause and the remedy.
        """
        keep_data = checks.flag("keep_data", keep_data)
        with Spreading(n_jobs, executor):
            return self._fit_rows(self._read_training(y, keep_data, transform), hold_back)

    # The stages of a fit

    def _read_training(self, y: Any, keep: bool, transform: TransformSetting) -> Training:
        frame = read_frame(y)
        transforms = checked_transforms(transform, frame.names)
        return self._begin(trimmed(frame, transforms), keep, transforms)

    def _begin(self, frame: Frame, keep: bool, transforms: Transforms) -> Training:
        """Prepare the rows of a `trimmed` frame, and settle which of its columns are modelled."""
        on = positions_of(self.on, frame.names)
        history, rows = FrameHistory.begin(frame, keep, transforms)
        data = rows.of(range(len(frame.names)))
        check_length(data, 0, 2)
        if self.prior is not None:
            # A stated prior is sized for all columns, and is taken at its word.
            return Training(history, Columns.independent(frame.names), data, rows.notes)

        columns = Columns.of(frame.names, data.present(data.values), on)
        notes = rows.notes
        if columns.determined:
            for j in set(on) & set(columns.determined):
                raise InputError(f"{columns.relation_in_words(j)}, so it cannot be a context. Name another in on=.")
            data = rows.of(columns.modelled)
            relations = "; ".join(map(columns.relation_in_words, columns.determined))
            notes.append(f"{relations}. Such a column is left out of the tree, and is forecast by that rule.")
        for j in columns.modelled:
            with naming(frame.names[j]):
                check_varies(rows.series[j].values)
        return Training(history, columns, data, notes)

    def _fit_rows(self, training: Training, hold_back: int | None) -> VARFit[Self]:
        """Train on these rows, and give any warnings."""
        tracker = self._train(training.data, training.columns, self._checked_hold_back(training.data, hold_back))
        for note in training.notes:
            warn(note)
        if self.depth and self.order:
            for position in noiseless(training.data.values, self.order):
                warn(
                    f"The column {training.columns.labels[position]!r} follows exactly from the rows before it, as a "
                    "trend or a lagged copy does. With no noise, it keeps the tree from splitting. Drop it."
                )
        if unused := tracker.posterior.unused_symbols(tracker.cursor):
            warn(
                f"The thresholds {list(tracker.tree().thresholds)} leave symbol {', '.join(map(str, unused))} unused: "
                "no row falls there. Move them inside the data's range, or use Quantiles."
            )
        return VARFit(self, tracker, training.history, training.columns)

    def _checked_hold_back(self, data: Observed, hold_back: int | None) -> int:
        """Check that the data suits this model, and settle how much of it is context only."""
        k = data.values.shape[1]
        if (self.order + 1) * k >= _WIDEST_ROW:
            raise InputError(
                f"{k:,} series at order {self.order} are too many: (order + 1) times the series must be under "
                f"{_WIDEST_ROW:,}. Use fewer of either, or Joint()."
            )
        least = max(self.depth, self.order)
        if hold_back is not None and checks.whole("hold_back", hold_back, 0) < least:
            raise InputError(f"hold_back is {hold_back}, but this depth and order need at least {least}.")
        hold_back = least if hold_back is None else int(hold_back)
        check_length(data, hold_back)
        return hold_back

    def _on(self, columns: Columns) -> tuple[int, ...]:
        """The positions of the context's columns among the modelled ones."""
        named = positions_of(self.on, columns.names)
        return tuple(map(columns.modelled.index, named)) or (0,)

    def _train(self, data: Observed, columns: Columns, hold_back: int) -> Tracker:
        """Fix every default from the modelled series in `data`, and take them in."""
        on = self._on(columns)
        settings = thresholds_by_column(self.thresholds, len(on))
        thresholds = tuple(
            resolve_thresholds(setting, data.present(data.values[:, j]))
            for j, setting in zip(on, settings, strict=True)
        )
        contexts = Crossed(on, tuple(columns.labels[j] for j in on), thresholds, self.depth)
        prior = resolve_prior(self.prior, data.values, self.order, self.intercept)
        base = VARBase(columns.labels, self.order, self.intercept, prior)
        pipeline = Pipeline(VectorLags(self.order, len(columns.modelled)), contexts)
        return TreePosterior(pipeline, base, self.beta).train(data, hold_back)

    # Backtests

    def _read(self, panel: Any, exog: Any, context: Any) -> tuple[Reading, Shape]:
        """All that `fit` takes. Rows whose labels have no order are numbered."""
        frame = read_frame(panel)
        table = pd.DataFrame(np.column_stack([series.values for series in frame.series]))
        table.columns = pd.Index(frame.names, tupleize_cols=False)
        labels = frame.series[0].labels
        if labels is not None and (is_dated(labels) or labels.dtype.kind in "iufm"):
            table.index = labels
        return super()._read(table, exog, context)

    def _for_panel(self, names: Sequence[Hashable]) -> Self:
        model = copy.copy(self)
        object.__setattr__(model, "_names", tuple(names))
        return model

    def _walk(self, history: PanelHistory, begin: int, options: WalkOptions) -> JointWalk:
        panel = history.kept
        names = panel.names if self._names is None else tuple(name for name in self._names if name in panel.names)
        frame = Frame.of(names, [panel.values[:, panel.names.index(name)] for name in names], panel.labels)
        split = begin - history.first_row
        transforms = checked_transforms(history.transform, names)
        training = self._begin(trimmed(frame.part(0, split), transforms, keeps_end=True), False, transforms)
        fit = self._fit_rows(training, options.hold_back)
        test = training.history.prepare(frame.part(split))
        order = [names.index(name) for name in panel.names]
        return VARWalk(fit._tracker, training, test, order, begin, options)
