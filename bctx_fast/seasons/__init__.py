"""The seasonal family of `AutoBCTAR`: seasonal indices, and short regressions about smoothed levels."""
