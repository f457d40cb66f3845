"""Backtests, scores and comparisons."""
