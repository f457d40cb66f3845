"""The error that blames the input, as against a fault of ours."""


class InputError(ValueError):
    """Bad data or arguments. The message names the cause and the remedy, and nothing was changed."""
