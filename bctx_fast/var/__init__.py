"""BCT-VAR: a context tree with a conjugate vector autoregression in each state."""
