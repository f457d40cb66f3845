"""Base models: what each state of a tree says about the values that fall in it."""
