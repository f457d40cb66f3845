"""Models: frozen, hashable descriptions that hold no data."""
