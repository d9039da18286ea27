"""Defaultable debt as a claim on the value of the firm (Merton, 1974)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from trees.induction import state_prices
from trees.lattice import Lattice


class FirmClaims(NamedTuple):
    """`discount` is the risky discount factor, debt / face. Debt and equity add up to the firm."""

    debt: Float[Array, "*batch"]
    equity: Float[Array, "*batch"]
    discount: Float[Array, "*batch"]


def defaultable_zero(firm: Lattice, face: ArrayLike) -> FirmClaims:
    """At the last level of a firm-value tree, debt is paid min(V, face) and equity the rest.

    >>> from trees import crr_lattice
    >>> claims = defaultable_zero(crr_lattice(100.0, 1.0, 0.05, 0.3, steps=50), 80.0)
    >>> round(float(claims.debt + claims.equity), 2)
    100.0
    """
    values, prices = firm.nodes(firm.steps), state_prices(firm)
    face = jnp.broadcast_to(jnp.asarray(face, values.dtype), values.shape[1:])
    repaid = jnp.minimum(values, face[None])
    debt = (prices * repaid).sum(axis=0)
    return FirmClaims(debt, (prices * (values - repaid)).sum(axis=0), debt / face)
