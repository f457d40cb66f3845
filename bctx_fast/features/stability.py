"""The Schur-Cohn test of a linear recursion."""

from bctx_fast.utils.jit import jit
from bctx_fast.utils.types import Floats


@jit()
def is_stable(lags: Floats, growth: float, work: Floats) -> bool:
    """Whether no root grows by more than `growth` a step, by stepping down through the partial autocorrelations."""
    shrink = 1.0
    total = 0.0
    for j in range(len(lags)):
        shrink /= growth
        work[j] = lags[j] * shrink
        total += abs(work[j])
    if not total >= 1:
        return True
    for top in range(len(lags) - 1, -1, -1):
        last = work[top]
        if not abs(last) < 1:
            return False
        for j in range((top + 1) // 2):
            near = work[j]
            far = work[top - 1 - j]
            work[j] = (near + last * far) / (1 - last**2)
            work[top - 1 - j] = (far + last * near) / (1 - last**2)
    return True
