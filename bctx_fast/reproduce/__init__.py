"""Rebuilding the paper's results from its authors' data."""
