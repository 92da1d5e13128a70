"""JAX, imported when it is first used. It takes a second, and growth codes on NumPy never need it."""

import importlib
from typing import TYPE_CHECKING, Any


class _Deferred:
    def __init__(self, module: str) -> None:
        self._module = module
        self._loaded: Any = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # Tools that only look around ask for such names.
            raise AttributeError(name)
        if self._loaded is None:
            self._loaded = importlib.import_module(self._module)
        return getattr(self._loaded, name)


if TYPE_CHECKING:
    import jax
    import jax.numpy as jnp
else:
    jax, jnp = _Deferred("jax"), _Deferred("jax.numpy")

__all__ = ["jax", "jnp"]
