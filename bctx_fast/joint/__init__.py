"""Joint forecasts of many series, and the risk of portfolios of them.

These files serve any joint model:

    protocol         what a model gives: the exact next step, simulated paths, and a walk over the test dates
    student          the next step as a mixture of multivariate t distributions
    scenarios        stratified draws of the next step, along the direction of one portfolio
    tabulated        a distribution that is known by its quantiles, as a portfolio's is
    books            positions, their profits, and their contributions to the expected shortfall
    record           the latest one-step forecasts, whose PIT values calibrate the next
    forecast         `JointForecast`

These make up `Joint`, a dynamic t copula over a model of each series:

    margins          what is asked of the series' own models, and those of a pooled model
    separate         a model of its own for each series
    mixtures         their one-step forecasts, regrouped by date
    correlation      a correlation matrix as factor loadings and a diagonal
    moments          the running means that estimate it
    blend, dcc       how that matrix moves, for `Joint` and for `baselines.DCC`
    likelihood       the copula's density
    blend_training   the estimation of the blend's weights
    spans            the correlation of changes that span different numbers of dates
    copula           the next step and the paths, from the margins and a correlation
    tracker          all that state together
    model, fit       what users hold

As in `pooled`, a date is a row's number on the panel's axis, and a series is the number of its column.
"""
