"""Roots and integrals that keep their derivatives finite and right."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from trees.arrays import node_index


def root(value: Array) -> Array:
    """The square root, which is zero and has a finite slope where `value` is not positive."""
    return jnp.where(value > 0, jnp.sqrt(jnp.where(value > 0, value, 1)), 0)


def counting(count: int, like: Array) -> Array:
    """0, 1, ..., count - 1 on a new first axis, in the dtype of `like`."""
    return node_index(count, like.ndim).astype(like.dtype)


def gauss_legendre(count: int, like: Array) -> tuple[Array, Array]:
    """Points and weights that integrate over [0, 1], on a new first axis."""
    points, weights = np.polynomial.legendre.leggauss(count)
    shape = (count,) + (1,) * like.ndim
    return (
        jnp.asarray((points + 1) / 2, like.dtype).reshape(shape),
        jnp.asarray(weights / 2, like.dtype).reshape(shape),
    )


def increasing_root(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where an elementwise increasing function crosses zero, or the nearer end if it does not.

    Bisection comes close, unseen by autodiff. Two Newton steps then finish the root, and carry its
    first and second derivatives in whatever `function` closes over.
    """
    low, span = jax.lax.stop_gradient((low, high - low))

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        start, width = bracket[0], bracket[1] / 2
        return jnp.where(function(start + width) < 0, start + width, start), width

    def newton(_: Array, point: Array) -> Array:
        miss, slope = jax.jvp(function, (point,), (jnp.ones_like(point),))
        near = jnp.abs(miss) < 1e-3 * span * slope
        return point - jnp.where(near, miss, 0) / jnp.where(near, slope, 1)

    start, width = jax.lax.fori_loop(0, 20, halve, (low, span))
    return jax.lax.fori_loop(0, 2, newton, jax.lax.stop_gradient(start + width / 2))
