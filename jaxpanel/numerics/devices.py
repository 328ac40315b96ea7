"""Where a data-frame fit keeps its arrays."""

import jax

from jaxpanel.numerics.backend import PyTree


def platform() -> str:
    """That of the device on which programs run, which `jax.default_device` may have chosen."""
    chosen = jax.default_device.value
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def on_cpu() -> bool:
    return platform() == "cpu"


def to_device(tree: PyTree) -> PyTree:
    """Arrays that many calls will read. A CPU reads NumPy's where they are."""
    return tree if on_cpu() else jax.device_put(tree)
