"""A family's functions over arrays, although they are written for one observation."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jaxpanel.families.parameters import Ancillary
from jaxpanel.numerics.backend import Array

if TYPE_CHECKING:
    from jaxpanel.families.base import Family


def own_parameters(family: "Family", ancillary: Ancillary) -> Ancillary:
    """Those of a model's ancillary parameters that belong to the family."""
    return {name: ancillary[name] for name in family.ancillary if name in ancillary}


def log_probs(family: "Family", y: Array, eta: Array, ancillary: Ancillary) -> Array:
    """`family.log_prob` over broadcast arrays, among them any further indices in `ancillary`."""
    own, names = own_parameters(family, ancillary), family.further_indices

    def one(y: Array, eta: Array, *further: Array) -> Array:
        return family.log_prob(y, eta, {**own, **dict(zip(names, further, strict=True))})

    return jnp.vectorize(one)(y, eta, *(ancillary[name] for name in names))


def samples(family: "Family", key: Array, eta: Array, ancillary: Ancillary) -> Array:
    """One independent `family.sample` for each entry of `eta`."""
    keys, own = jax.random.split(key, eta.size), own_parameters(family, ancillary)
    draws = jax.vmap(lambda key, eta: family.sample(key, eta, own))(keys, eta.ravel())
    return draws.reshape(eta.shape).astype(float)
