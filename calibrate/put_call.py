"""The estimators of the DAX study (Moriggia, Muzzioli and Torricelli) on the interval tree."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from calibrate.classes import Classes, Distribution, price_errors
from calibrate.fitting import fit
from trees.implied.interval import BlendedTree, IntervalTree
from trees.induction import state_prices
from trees.lattice import Lattice

# Points a side of the starting grids, for Methods 1 and 2. Relative errors stress the far strikes,
# where each node that crosses a strike leaves a ridge, so they need the finer search.
_GRID = {"absolute": (5, 0), "relative": (65, 26)}


class Blend(NamedTuple):
    """The fitted shares of an interval tree."""

    alpha: Float[Array, "*batch"]
    beta: Float[Array, "*batch"]
    converged: Bool[Array, "*batch"]


@dataclass(frozen=True)
class _Halted(Lattice):
    """Trees along the first batch axis, each standing still after its own number of steps."""

    lattice: Lattice
    counts: tuple[int, ...]

    @property
    def steps(self) -> int:  # type: ignore[override]
        return self.lattice.steps

    def nodes(self, level: ArrayLike) -> Array:
        return self.lattice.nodes(level)

    def up_probability(self, level: ArrayLike) -> Array:
        probability = self.lattice.up_probability(level)
        return probability * self._moving(level, probability).astype(probability.dtype)

    def discount(self, level: ArrayLike) -> Array:
        discount = self.lattice.discount(level)
        return jnp.where(self._moving(level, discount), discount, 1)

    def _moving(self, level: ArrayLike, like: Array) -> Array:
        return jnp.asarray(self.counts, jnp.int32).reshape(1, -1, *[1] * (like.ndim - 2)) > level


def stacked_distribution(lattice: Lattice, steps: tuple[int, ...]) -> Distribution:
    """The equal mixture of the trees along the first batch axis, each at its own last level.

    A tree of n steps is the start of a longer one with the same dt. Stacking step counts so lets
    one compiled recursion serve them all.
    """
    prices = state_prices(_Halted(lattice, steps)) / len(steps)
    return Distribution(
        jnp.concatenate([lattice.nodes(n)[: n + 1, i] for i, n in enumerate(steps)]),
        jnp.concatenate([prices[: n + 1, i] for i, n in enumerate(steps)]),
    )


def stacked_status(lattice: Lattice, steps: tuple[int, ...]) -> Int[Array, "*batch"]:
    """`Lattice.check` of stacked trees."""
    return _Halted(lattice, steps).check().max(axis=0)


def blend_loss(
    tree: BlendedTree,
    classes: Classes,
    alpha: Array,
    beta: Array,
    *,
    steps: tuple[int, ...],
    relative: ArrayLike = False,
) -> Float[Array, "*batch"]:
    """The sum of squared price errors that Methods 1 and 2 minimise, on stacked trees."""
    distribution = stacked_distribution(tree.with_shares(alpha, beta), steps)

    def add(block: Array, total: Array) -> Array:
        return total + (price_errors(distribution, classes, block, relative) ** 2).sum(axis=0)

    return jax.lax.fori_loop(0, classes.blocks, add, jnp.zeros_like(classes.market.spot))


def fit_blend(
    tree: BlendedTree, classes: Classes, *, steps: tuple[int, ...], relative: ArrayLike = False
) -> tuple[Blend, Blend]:
    """Methods 1 and 2, with prices averaged over the stacked trees.

    The loss can have several minima, so each fit starts from the best point of a grid. Method 2's
    candidates include Method 1's answer, so it is never the worse of the two.
    """
    spot = classes.market.spot
    sides = jnp.where(jnp.any(relative), *(jnp.array(_GRID[k]) for k in ("relative", "absolute")))

    def solve(previous: tuple, method: tuple) -> tuple[tuple, Blend]:
        tied, side = method

        def expand(x: Array) -> Array:
            return jnp.where(tied, x[:1], x)

        def improve(index: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            place = expand(jnp.stack([index % side, index // side]))
            alpha, beta = place.astype(spot.dtype) / (side - 1).astype(spot.dtype)
            loss = blend_loss(tree, classes, alpha, beta, steps=steps, relative=relative)
            better = loss < best[1]
            shares = [
                jnp.where(better, x, old) for x, old in zip((alpha, beta), best[0], strict=True)
            ]
            return jnp.stack(shares), jnp.where(better, loss, best[1])

        shares, _ = jax.lax.fori_loop(0, jnp.where(tied, side, side * side), improve, previous)
        result = fit(
            lambda model, block: price_errors(model, classes, block, relative),
            shares,
            transform=lambda x: stacked_distribution(tree.with_shares(*expand(x)), steps),
            lower=0.0,
            upper=1.0,
            blocks=classes.blocks,
            tolerance=1e-5,
        )
        shares = expand(result.parameters)
        return (shares, result.loss), Blend(shares[0], shares[1], result.converged)

    # Method 1 is Method 2 with beta tied to alpha, so one loop is compiled for both.
    nothing = jnp.zeros((2, *spot.shape), spot.dtype), jnp.full_like(spot, jnp.inf)
    _, both = jax.lax.scan(solve, nothing, (jnp.array([True, False]), sides))
    return Blend(*(x[0] for x in both)), Blend(*(x[1] for x in both))


def fit_probability_blend(
    tree: IntervalTree, market_asset: Array, *, steps: tuple[int, ...]
) -> Blend:
    """The estimator of Muzzioli and Torricelli (2003), in which alpha blends probabilities too.

    It minimises the price errors subject to repricing `market_asset`, the spot less dividends. The
    tree's mean falls as alpha rises, so that constraint leaves one alpha, whatever the prices.
    """

    def mispricing(alpha: Array) -> Array:
        nodes, prices = stacked_distribution(tree.blend_probabilities(alpha[0]), steps)
        return ((nodes * prices).sum(axis=0) / market_asset - 1)[None]

    result = fit(mispricing, jnp.full_like(market_asset, 0.5)[None], lower=0.0, upper=1.0)
    return Blend(result.parameters[0], result.parameters[0], result.converged)
