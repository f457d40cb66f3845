"""Pooled models: one posterior that learns from a whole panel of series, each with a cursor of its own."""
