"""Bid and ask as Choquet integrals over a tree of intervals (Muzzioli and Torricelli 2001)."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from trees.contracts.exercise import Payoff
from trees.implied.interval import IntervalTree
from trees.induction import discounted_mean, roll_back
from trees.lattice import Lattice, StoredLattice

# Points tried inside each node's interval, besides its ends and the payoff's kinks.
_SAMPLES = 7


class BidAsk(NamedTuple):
    """`violations` counts the nodes whose endogenous probabilities were clipped to [0, 1]."""

    bid: Float[Array, "*batch"]
    ask: Float[Array, "*batch"]
    violations: Int[Array, "*batch"]


class Knock(NamedTuple):
    """Barriers tested at the nodes. A rebate is paid as in `trees.contracts.value_barrier`."""

    lower: ArrayLike = -jnp.inf
    upper: ArrayLike = jnp.inf
    is_in: ArrayLike = False
    rebate: ArrayLike = 0.0


def choquet_price(
    tree: IntervalTree,
    payoff: Payoff,
    *,
    rule: Literal["min-max", "endogenous"] = "min-max",
    is_american: ArrayLike = False,
    kinks: ArrayLike = (),  # type: ignore[assignment]
    knock: Knock | None = None,
) -> BidAsk:
    """The least and the most that a claim is worth, over every tree inside the intervals.

    The bid takes the least payoff in each node's interval and, at each node, the end of the
    probability interval that gives less. The ask does the opposite. Under `min-max` the two contain
    the prices on the call tree and the put tree. `endogenous` widens fast with the step count.

    Args:
        payoff: any elementwise JAX function of the underlying.
        kinks: prices at which the payoff turns or jumps, such as a butterfly's strikes. They make
            the extremes exact for a piecewise-linear payoff. A monotone payoff needs none.

    >>> from trees.implied.interval import interval_tree
    >>> from trees.smiles import LinearSmile
    >>> tree = interval_tree(100.0, 1.0, 0.0, LinearSmile(0.19, 0), LinearSmile(0.21, 0), steps=5)
    >>> quote = choquet_price(tree, lambda price: jnp.maximum(price - 100, 0))
    >>> round(float(quote.bid), 2), round(float(quote.ask), 2)
    (7.85, 8.9)
    """
    least, most, violations = tree.probability_bounds(rule)
    low = StoredLattice(tree.lower, least, tree.call.discounts, tree.call.dt)
    high = StoredLattice(tree.upper, most, tree.call.discounts, tree.call.dt)
    bid, ask = value_between(low, high, payoff, is_american=is_american, kinks=kinks, knock=knock)
    return BidAsk(bid, ask, violations)


def value_between(
    low: Lattice,
    high: Lattice,
    payoff: Payoff,
    *,
    is_american: ArrayLike,
    kinks: ArrayLike,
    knock: Knock | None,
) -> tuple[Array, Array]:
    """Bid and ask, where `low` holds the least nodes and probabilities, and `high` the most."""
    dtype = low.nodes(0).dtype
    turns = jnp.atleast_1d(jnp.asarray(kinks, dtype))

    def paid(level: ArrayLike) -> tuple[Array, Array]:
        bottom, top = low.nodes(level), high.nodes(level)
        inside = [bottom + (top - bottom) * (i + 1) / (_SAMPLES + 1) for i in range(_SAMPLES)]
        points = jnp.stack([bottom, top, *inside, *(jnp.clip(turn, bottom, top) for turn in turns)])
        payoffs = jnp.broadcast_to(payoff(points), points.shape).astype(dtype)
        return payoffs.min(axis=0), payoffs.max(axis=0)

    def step(level: Array, up: tuple, down: tuple) -> tuple:
        one, other = (discounted_mean(end, level, up, down) for end in (low, high))
        return tuple(_each_side(a, b) for a, b in zip(one, other, strict=True))

    def exercise(level: ArrayLike, waiting: tuple[Array, Array], allowed: ArrayLike) -> tuple:
        if allowed is False:
            return waiting
        sides = zip(waiting, paid(level), strict=True)
        return tuple(jnp.where(allowed, jnp.maximum(kept, taken), kept) for kept, taken in sides)

    final = paid(low.steps)
    if knock is None:
        adjust: Callable = lambda level, claims: (exercise(level, claims[0], is_american),)  # noqa: E731
        ((bid, ask),) = roll_back(low, (final,), adjust=adjust, step=step)
        return bid[0], ask[0]

    rebate = jnp.zeros_like(final[0]) + jnp.asarray(knock.rebate, dtype)

    def test(level: ArrayLike, plain: tuple, unhit: tuple) -> tuple:
        bottom, top = low.nodes(level), high.nodes(level)
        may_hit = (bottom <= knock.lower) | (top >= knock.upper)
        may_miss = (top > knock.lower) & (bottom < knock.upper)
        hit = [jnp.where(knock.is_in, side, rebate) for side in plain]
        sides = list(zip(hit, unhit, strict=True))
        return plain, _each_side(
            tuple(jnp.where(may_hit, knocked, alive) for knocked, alive in sides),
            tuple(jnp.where(may_miss, alive, knocked) for knocked, alive in sides),
        )

    def watch(level: Array, claims: tuple) -> tuple:
        before_hit = jnp.logical_and(is_american, jnp.logical_not(knock.is_in))
        plain, unhit = (
            exercise(level, claims[0], is_american),
            exercise(level, claims[1], before_hit),
        )
        return test(level, plain, unhit)

    last = test(low.steps, final, tuple(jnp.where(knock.is_in, rebate, side) for side in final))
    _, (bid, ask) = roll_back(low, last, adjust=watch, step=step)
    return bid[0], ask[0]


def _each_side(one: tuple, other: tuple) -> tuple[Array, Array]:
    """The lower of two bids and the higher of two asks."""
    return jnp.minimum(one[0], other[0]), jnp.maximum(one[1], other[1])
