"""The devices on which programs run."""

from typing import Any

import jax

from jaxpanel.numerics.backend import PyTree


def local_devices() -> list[Any]:
    """Every local device, unless the caller has chosen one with `jax.default_device`."""
    chosen = jax.default_device.value
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen)[:1] if isinstance(chosen, str) else [chosen]


def platform() -> str:
    return str(local_devices()[0].platform)


def on_cpu() -> bool:
    return platform() == "cpu"


def to_device(tree: PyTree) -> PyTree:
    """Arrays that many calls will read. A CPU reads NumPy's where they are."""
    return tree if on_cpu() else jax.device_put(tree)
