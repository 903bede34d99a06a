"""Learn the interaction laws of agents from their trajectories."""

import lazy_loader as _lazy_loader

from ._runtime import providers as _providers

# The exports are listed in `__init__.pyi` and imported on first use, so that
# `ipsjax --help` does not wait for JAX, nor `ipsjax.fit` for matplotlib.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

# The engine takes a CPU's shortcuts, and results show themselves in a notebook, without importing
# the layers above them.
_providers.register(shortcuts="ipsjax._numba.shortcuts", notebook="ipsjax._report.notebook")

__version__ = "0.2.0"
