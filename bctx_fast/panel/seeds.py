"""Random numbers of its own for each of many series."""

import hashlib
from collections.abc import Hashable

# Seeds stay below 2**63, so that they fit a signed integer wherever they are kept.
_SEED_BYTES = 7


def series_seed(seed: int, name: Hashable) -> int:
    """The seed of one series in a job of many.

    It depends on the job's seed and on the text of the name alone. So a series draws the same numbers in any order,
    in any company, and whether its name is the number 7 in a frame or the text "7" in a file.
    """
    keys = name if isinstance(name, tuple) else (name,)
    text = "/".join(map(str, (seed, *keys)))
    digest = hashlib.sha256(text.encode(errors="backslashreplace")).digest()
    return int.from_bytes(digest[:_SEED_BYTES])
