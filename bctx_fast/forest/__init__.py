"""Forests: a linear root, and stages of context trees that ask learnt questions about what it leaves."""
