"""Derivatives of a tree's values for whole books, by whichever way is cheaper."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from trees.arrays import align
from trees.vanilla.option import Option

_NUDGE = 1e-6


def derivatives(
    function: Callable[[Option], Array],
    option: Option,
    directions: Sequence[tuple[Option, Array]],
    layout: str,
) -> tuple[Array, Array]:
    """The value, and its derivative along each `(tangent, scale)`, stacked on a first axis.

    `scale` is a move along the tangent over which the derivative changes markedly.

    On a CPU a tangent costs two to three times its value, because XLA repeats the value's work in
    it. A second value, a millionth of the scale away, gives the same derivative to five digits.
    That needs float64, and no dividend that the nudge could push across a level.
    """
    tangents, scales = jax.tree.map(lambda *leaves: jnp.stack(leaves), *directions)
    if layout != "cpu" or option.spot.dtype != jnp.float64 or option.dividends is not None:
        return jax.vmap(lambda t: jax.jvp(function, (option,), (t,)), out_axes=(None, 0))(tangents)
    nudges = _NUDGE * scales
    options = jax.tree.map(
        lambda x, tangent: jnp.concatenate([x[None], x[None] + nudges * tangent]), option, tangents
    )
    values = jax.lax.map(function, options)
    return values[0], (values[1:] - values[:1]) / align(nudges, values.ndim)
