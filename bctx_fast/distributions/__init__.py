"""Predictive distributions: families, and mixtures of their members."""
