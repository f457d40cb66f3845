"""The error for bad input. Any other exception is a bug in this package."""


class InputError(ValueError):
    """Bad data or arguments. The message names the cause and the remedy, and nothing was changed."""
