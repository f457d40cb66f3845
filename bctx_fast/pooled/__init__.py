"""Pooled models: one posterior that learns from every series of a panel.

Values pass through these files in turn:

    panel, history   the user's series on one axis of dates, and the raw rows that a fit keeps
    modelled         the transform, gaps and halts
    notes, crashes   warnings about single series, and the moves that the whole market shares
    units, reader    each series' centre and scale, and blocks of `PanelRows` in standard units
    learner          what takes those rows: `forest` (with `market`, `terms`, `boosting` and `shape`), or `trees`
    tracker          all that state together, with `train` and `advance`
    ahead            the first step and the paths of each series

`model`, `fit` and `forecasts` are what users hold. A `Pooling`, in `forest_training` or `tree_training`, fixes a
learner's settings from the training panel. Here a date is a row's number on the panel's axis, and a series is the
number of its column.
"""
