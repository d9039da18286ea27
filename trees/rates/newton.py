"""Newton's method for many small systems at once, differentiated implicitly."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

Function = Callable[[Array], Array]

_MAX_ITERATIONS = 60


def positive_root(function: Function, start: Array) -> Array:
    """The positive root of each entry of a monotone, elementwise function.

    Derivatives follow dx = -dF / F'(x), to any order, and never pass through the iterations.
    Entries that do not converge are NaN.
    """

    def divide(slope: Function, value: Array) -> Array:
        return value / slope(jnp.ones_like(value))

    def move(x: Array, step: Array) -> tuple[Array, Array]:
        return jnp.maximum(x - step, x / 8), jnp.abs(step / x)

    return _root(function, start, divide, move)


def pair_root(function: Function, start: Array) -> Array:
    """The root of two equations in two unknowns of order one, stacked on the first axis."""

    def cramer(jacobian: Function, value: Array) -> Array:
        one, zero = jnp.ones_like(value[0]), jnp.zeros_like(value[0])
        (a, c), (b, d) = jacobian(jnp.stack([one, zero])), jacobian(jnp.stack([zero, one]))
        determinant = a * d - b * c
        return jnp.stack(
            [
                (d * value[0] - b * value[1]) / determinant,
                (a * value[1] - c * value[0]) / determinant,
            ]
        )

    def move(x: Array, step: Array) -> tuple[Array, Array]:
        size = jnp.broadcast_to(jnp.abs(step).max(axis=0), step.shape)
        return x - step / jnp.maximum(size, 1), size

    return _root(function, start, cramer, move)


def _root(
    function: Function,
    start: Array,
    invert: Callable[[Function, Array], Array],
    move: Callable[[Array, Array], tuple[Array, Array]],
) -> Array:
    # Convergence is quadratic, so the step after one this small would be lost in rounding.
    tolerance = float(jnp.finfo(start.dtype).eps) ** 0.5

    def solve(function: Function, x: Array) -> Array:
        def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, _, count = state
            value, slope = jax.linearize(function, x)
            return *move(x, invert(slope, value)), count + 1

        def unfinished(state: tuple[Array, Array, Array]) -> Array:
            return jnp.any(state[1] > tolerance) & (state[2] < _MAX_ITERATIONS)

        x, size, _ = jax.lax.while_loop(unfinished, iterate, (x, jnp.ones_like(x), jnp.int32(0)))
        return jnp.where(size <= tolerance, x, jnp.nan)

    return jax.lax.custom_root(function, jax.lax.stop_gradient(start), solve, invert)
