"""How many trees a booster grows, and how."""

from typing import NamedTuple


class Recipe(NamedTuple):
    """The settings of the grower. `trees` and `depth` are upper limits."""

    trees: int
    depth: int
    # The trees of a stage learn the same working response, and are averaged.
    per_stage: int = 2
    # The learning rate: the share of each stage's forecast that is kept.
    rate: float = 0.45
    # In the first stage, the prior of a node's coefficients weighs as much as this many rows.
    prior_rows: float = 300.0
    # The share of the signals that a level may ask about.
    share: float = 0.25
    # A later stage's prior weight, in rows, moves toward this divided by the last stage's gain in nats a row.
    caution: float = 4.0
    # After about this many rows, the root gives half its weight to later ones.
    root_memory: float = 1e5
    # How far the precision of a row follows its expected error: 0 not at all, 1 wholly.
    weighting: float = 0.6
    seed: int = 0
    # Whether a short series gets twice as many trees.
    doubles_when_short: bool = True

    @property
    def has_trees(self) -> bool:
        return self.trees > 0 and self.depth > 0
