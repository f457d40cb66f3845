"""The context tree: it sees symbols and log Pe, and never a base model."""
