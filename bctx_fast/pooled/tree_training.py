"""Fixing the prior, the thresholds or the questions of pooled trees."""

import copy
from dataclasses import replace
from typing import cast

import numpy as np

from bctx_fast.bases.ar.base import ARBase
from bctx_fast.bases.ar.priors import NormalInverseGamma, Prior
from bctx_fast.bases.ar.system import noise_array
from bctx_fast.bases.ar.units import resolve_prior
from bctx_fast.data.series import Observed, read_only
from bctx_fast.data.streams import PREFIX
from bctx_fast.engine.trie import Trie
from bctx_fast.features.lags import Lags
from bctx_fast.features.pipeline import Pipeline
from bctx_fast.features.quantizers import Quantised
from bctx_fast.models.ar import BCTAR
from bctx_fast.models.base import Model
from bctx_fast.models.forest import BCTForest
from bctx_fast.pooled.forest_training import FEWEST_SERIES, SAMPLE_ROWS
from bctx_fast.pooled.learner import Learner, Pooling, spread_sample
from bctx_fast.pooled.reader import RowReader
from bctx_fast.pooled.rows import PanelRows
from bctx_fast.pooled.trees import PooledTrees
from bctx_fast.pooled.units import WILD, Units, typical_size
from bctx_fast.posterior.average import Average
from bctx_fast.posterior.tracker import Tracker
from bctx_fast.posterior.tree import TreePosterior
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.types import Floats

CANNOT_POOL = (
    "cannot be pooled, as its statistics do not add over series. Pool a BCTForest, a BCTAR or a BCT; "
    "for returns, BCTForest('volatility')."
)


def _blank(tree: TreePosterior) -> TreePosterior:
    """A tree with the same settings, and no data."""
    twin = copy.copy(tree)
    twin.base = tree.base.blank()  # type: ignore[attr-defined]
    twin.trie = Trie(tree.trie.widths, tree.trie.beta)
    twin.nobs = 0
    return twin


def as_one_series(rows: PanelRows) -> Observed:
    """The series end to end, as a model of one tree takes them. Its context is a single column."""
    data = rows.end_to_end()._replace(clock=None)
    if data.context is None:
        return data
    return data._replace(context=read_only(data.context[:, 0]), context_names=())


class TreePooling(Pooling):
    """Pools a model of one tree, on the series as they are."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def sample(self, training: RowReader) -> PanelRows:
        """The rows that default thresholds and priors are taken from: about as many as for a stream."""
        return training.rows(spread_sample(training.counts, PREFIX, FEWEST_SERIES, 0))

    def in_standard_units(self, data: Observed) -> Model:
        """The model that the standardised series get."""
        return self.model

    def blank_learner(self, training: RowReader) -> Learner:
        data = as_one_series(self.sample(training))._replace(imputed_variance=None)
        model = self.in_standard_units(data)
        tree = model._train(data, model._checked_hold_back(data, None), training.alphabet).posterior
        if not isinstance(tree, TreePosterior) or not tree.can_shard:
            raise InputError(f"{type(model).__name__} {CANNOT_POOL}")
        has_given_thresholds = self.standardises and isinstance(model.thresholds, tuple)
        return PooledTrees(_blank(tree), standardised=self.standardises, thresholds_have_units=has_given_thresholds)


def is_free_of_units(prior: Prior | None) -> bool:
    return prior is None or (isinstance(prior, NormalInverseGamma) and prior.scale is None)


class AutoregressionPooling(TreePooling):
    """A prior that is free of units is centred and scaled for each series, as it would be for that series alone."""

    has_location_and_scale = True
    model: BCTAR

    def __init__(self, model: BCTAR) -> None:
        super().__init__(model)
        self.standardises = is_free_of_units(model.prior)

    def center_and_scale(self, values: Floats, kind_of_move: str) -> tuple[float, float]:
        """The centre and the scale that the prior would give this series alone, without its wild values."""
        deviations = values - np.median(values)
        tame = values[np.abs(deviations) <= WILD * typical_size(deviations)]
        prior = resolve_prior(self.model.prior, read_only(tame), None, self.model.intercept)
        assert isinstance(prior, NormalInverseGamma) and prior.center is not None and prior.scale is not None
        return prior.center, prior.scale

    def in_standard_units(self, data: Observed) -> Model:
        if not self.standardises:
            return self.model
        return replace(self.model, prior=self.standard_prior(self.model.prior, data))

    def standard_prior(self, prior: Prior | None, data: Observed) -> NormalInverseGamma:
        """A prior that is free of units, for standardised series. `data` fixes the units of exog, which they share."""
        if not is_free_of_units(prior):
            raise InputError("A pooled search cannot mix priors that are free of units with others. Give one kind.")
        resolved = resolve_prior(prior, data.values, data.exog, self.model.intercept)
        return replace(cast(NormalInverseGamma, resolved), center=0.0, scale=1.0)

    def described(self, tracker: Tracker, units: Units) -> Tracker:
        """A copy of the tree whose prior and thresholds are in these units, so that its estimates are too."""
        if not self.standardises:
            return tracker
        tree = cast(TreePosterior, copy.copy(tracker.posterior))
        exog_sizes = units.exog[0]
        base = tree.base = cast(ARBase, copy.copy(tree.base))
        prior = cast(NormalInverseGamma, base.prior)
        if prior.exog_center is not None and prior.exog_scale is not None:
            centers = tuple(exog_sizes * prior.exog_center)
            scales = tuple(exog_sizes * prior.exog_scale)
            prior = replace(prior, exog_center=centers, exog_scale=scales)
        base.prior = replace(prior, center=units.center[0], scale=units.scale[0])
        base.system = base.system._replace(noise=noise_array(base.prior, base.intercept))
        if not isinstance(self.model.thresholds, tuple):
            thresholds = units.to_signal(np.array(tree.pipeline.contexts.thresholds), 0)
            tree.pipeline = Pipeline(
                Lags(base.order), Quantised(tuple(thresholds.tolist()), self.model.ties, tree.trie.depth)
            )
        return Tracker(tree, tracker.cursor)


class UserForestPooling(Pooling):
    """Pools a forest of ordinary trees. Its questions are chosen on a sample of series, laid end to end."""

    floors_at_zero = True

    def __init__(self, model: BCTForest, hold_back: int) -> None:
        self._model = model
        self._hold_back = hold_back

    def blank_learner(self, training: RowReader) -> Learner:
        sample = training.rows(spread_sample(training.counts, SAMPLE_ROWS, FEWEST_SERIES, self._model.seed))
        trained = self._model._train(sample.end_to_end(), self._hold_back, training.alphabet, training.calendar)
        forest = cast(Average, copy.copy(trained.posterior))
        forest.posteriors = [_blank(cast(TreePosterior, tree)) for tree in forest.posteriors]
        return PooledTrees(forest, standardised=False, thresholds_have_units=False)
