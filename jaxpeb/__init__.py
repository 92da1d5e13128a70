"""Pebble accretion efficiencies in JAX, after Ormel & Liu (2018, A&A 615, A178)."""

import lazy_loader

from jaxpeb._base.runtime import forks as _forks  # noqa: F401, as it has to see every fork

# The public names stand in __init__.pyi. Each is imported at its first use, so NumPy's users never wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
