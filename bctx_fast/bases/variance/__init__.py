"""Base models whose variance is linear in some regressors: ARCH, and the long-memory model."""
