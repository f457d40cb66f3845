"""Everything that moves with a series: its calendar, transform, regressors and contexts."""
