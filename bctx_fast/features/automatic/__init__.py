"""The regressors and signals that a forest gets with no settings. docs/forest.md lists them.

Their half-lives, floors and bounds were chosen on the first halves of that page's series, and on simulations.

The training series decides which features there are: by its cycles, its persistence and the skew of its context. None
of that depends on its scale, which enters only through parameters of the starting memory.
"""

from bctx_fast.features.automatic.context import Features
from bctx_fast.features.automatic.mean import for_mean, is_persistent, of_residuals
from bctx_fast.features.automatic.scale import for_scale
from bctx_fast.features.automatic.symbols import for_symbols

__all__ = ["Features", "for_mean", "for_scale", "for_symbols", "is_persistent", "of_residuals"]
