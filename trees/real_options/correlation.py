"""Joint probabilities of a project and a traded asset (van der Hoek and Elliott, 14.3)."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from trees.arrays import align, as_floats, broadcast_floats


def joint_probabilities(
    outcomes: Float[ArrayLike, "2 2 ..."],
    *,
    mean: ArrayLike,
    traded_up_probability: ArrayLike,
    correlation: ArrayLike,
) -> Float[Array, "2 2 ..."]:
    """The real probabilities that give a project this mean, and this correlation with an asset.

    `outcomes` and the result are indexed `[traded move, own move]`, with 0 for down. The gap theta
    between the project's means after the two traded moves solves
    p_up p_down theta^2 = correlation^2 (A + B theta), the bracket being the project's variance.
    The result is NaN where that needs a negative probability.
    """
    outcomes, *terms = as_floats(outcomes, mean, traded_up_probability, correlation)
    _, mean, rises, correlation = broadcast_floats(outcomes[0, 0], *terms)
    low, high = (align(outcomes[:, move], mean.ndim + 1) for move in (0, 1))
    marginal, both = jnp.stack([1 - rises, rises]), rises * (1 - rises)
    constant = (marginal * (mean[None] - low) * (high - mean[None])).sum(axis=0)
    half = correlation * (low[1] + high[1] - low[0] - high[0]) / 2
    theta = correlation * (half + jnp.sqrt(half**2 + constant / both))
    given = mean[None] + jnp.stack([-rises, 1 - rises]) * theta[None]
    up = (given - low) / (high - low)
    chances = marginal[:, None] * jnp.stack([1 - up, up], axis=1)
    possible = (chances >= 0).all(axis=(0, 1)) & (constant > 0)
    return jnp.where(possible[None, None], chances, jnp.nan)
