"""The estimators of the DAX study (Moriggia, Muzzioli and Torricelli) on the interval tree."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from calibrate.classes import Classes, Distribution, price_errors, terminal_distribution
from calibrate.fitting import fit
from trees.implied.interval import IntervalTree

_STARTS = (0.0, 0.25, 0.5, 0.75, 1.0)


class Blend(NamedTuple):
    """The fitted shares of an interval tree."""

    alpha: Float[Array, "*batch"]
    beta: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]


def blended_distribution(trees: Sequence[IntervalTree], alpha: Array, beta: Array) -> Distribution:
    """The last levels of the blended trees, one for each step count, as one distribution."""
    return terminal_distribution([tree.blend(alpha, beta) for tree in trees])


def blend_loss(
    trees: Sequence[IntervalTree],
    classes: Classes,
    alpha: Array,
    beta: Array,
    *,
    relative: ArrayLike = False,
) -> Float[Array, "*batch"]:
    """The sum of squared price errors that Methods 1 and 2 minimise."""
    distribution = blended_distribution(trees, alpha, beta)

    def add(block: Array, total: Array) -> Array:
        return total + (price_errors(distribution, classes, block, relative) ** 2).sum(axis=0)

    return jax.lax.fori_loop(0, classes.blocks, add, jnp.zeros_like(classes.market.spot))


def fit_blend(
    trees: Sequence[IntervalTree], classes: Classes, *, relative: ArrayLike = False
) -> tuple[Blend, Blend]:
    """Methods 1 and 2, with prices averaged over `trees`, one for each step count.

    The loss can have a minimum at each end, so Method 1 starts from the best of a few shares.
    Method 2 starts from Method 1's answer, so it is never the worse of the two.
    """
    starts = jnp.asarray(_STARTS, classes.market.spot.dtype)
    losses = jax.lax.map(lambda x: blend_loss(trees, classes, x, x, relative=relative), starts)
    start = starts[losses.argmin(axis=0)]

    def solve(shares: Array, tied: Array) -> tuple[Array, Blend]:
        def expand(x: Array) -> Array:
            return jnp.where(tied, x[:1], x)

        result = fit(
            lambda model, block: price_errors(model, classes, block, relative),
            shares,
            transform=lambda x: blended_distribution(trees, *expand(x)),
            lower=0.0,
            upper=1.0,
            blocks=classes.blocks,
            tolerance=1e-6,
        )
        shares = expand(result.parameters)
        return shares, Blend(shares[0], shares[1], result.converged)

    # Method 1 is Method 2 with beta tied to alpha, so one loop is compiled for both.
    _, both = jax.lax.scan(solve, jnp.stack([start, start]), jnp.array([True, False]))
    return Blend(*(x[0] for x in both)), Blend(*(x[1] for x in both))


def fit_probability_blend(trees: Sequence[IntervalTree], market_asset: Array) -> Blend:
    """The estimator of Muzzioli and Torricelli (2003), in which alpha blends probabilities too.

    It minimises the price errors subject to repricing `market_asset`, the spot less dividends. The
    tree's mean falls as alpha rises, so that constraint leaves one alpha, whatever the prices.
    """

    def mispricing(alpha: Array) -> Array:
        nodes, prices = terminal_distribution([t.blend_probabilities(alpha[0]) for t in trees])
        return ((nodes * prices).sum(axis=0) / market_asset - 1)[None]

    result = fit(mispricing, jnp.full_like(market_asset, 0.5)[None], lower=0.0, upper=1.0)
    return Blend(result.parameters[0], result.parameters[0], result.converged)
