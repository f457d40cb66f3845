"""Fast, exact inference for Bayesian Context Tree state space models.

`__init__.pyi` lists the whole public interface. Each name loads on first use, because Numba is slow to import.
"""

import lazy_loader as _lazy_loader

__version__ = "0.3.0"
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
