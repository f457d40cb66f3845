"""Searching thresholds, orders, depths, betas and priors by evidence."""
