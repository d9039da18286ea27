"""One-step trees implied by option prices (van der Hoek and Elliott, exercises 2.46 to 3.22)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from trees.arrays import broadcast_floats
from trees.lattice import StoredLattice
from trees.status import Status, first_failure


class OneStep(NamedTuple):
    """A one-step tree: the moves as factors of spot, and the risk-neutral chance of the first.

    `status` is `ARBITRAGE` if no such tree matches the prices. It is `NO_SOLUTION` if the tree
    leaves a quoted strike outside its two nodes, where it cannot reprice that quote.
    """

    spot: Float[Array, "*batch"]
    up: Float[Array, "*batch"]
    down: Float[Array, "*batch"]
    probability: Float[Array, "*batch"]
    gross_rate: Float[Array, "*batch"]
    status: Int[Array, "*batch"]

    def lattice(self) -> StoredLattice:
        """The tree, for the pricers of `trees.contracts`."""
        nodes = jnp.stack([self.spot, self.spot, self.spot * self.down, self.spot * self.up])
        return StoredLattice(
            nodes.reshape(2, 2, *self.spot.shape),
            self.probability[None, None],
            1 / self.gross_rate[None, None],
            jnp.ones_like(self.spot),
        )


def _checked(
    spot: Array, up: Array, down: Array, chance: Array, growth: Array, given: Array, spanned: Array
) -> OneStep:
    sound = (chance > 0) & (chance < 1) & (down > 0) & (up > down)
    status = first_failure(
        (~(jnp.isfinite(given) & (spot > 0) & (growth > 0)), Status.INVALID_INPUT),
        (~sound, Status.ARBITRAGE),
        (~spanned, Status.NO_SOLUTION),
    )
    return OneStep(spot, up, down, chance, growth, status)


def one_step_from_call(
    call: ArrayLike, spot: ArrayLike, gross_rate: ArrayLike, *, forward: ArrayLike | None = None
) -> OneStep:
    """The tree with d = 1 / u that reprices a call struck at spot: u = (R C + S) / (F - R C).

    Give the `forward` for a currency or a stock with dividends. By default it is R S.

    >>> round(float(one_step_from_call(10.0, 100.0, 1.05).up), 4)
    1.1693
    """
    call, spot, growth, agreed = broadcast_floats(
        call, spot, gross_rate, 0.0 if forward is None else forward
    )
    agreed = growth * spot if forward is None else agreed
    up = (growth * call + spot) / (agreed - growth * call)
    chance = (agreed / spot - 1 / up) / (up - 1 / up)
    return _checked(spot, up, 1 / up, chance, growth, call + spot + growth + agreed, up > 1)


def weighted_line(
    x: Float[ArrayLike, "points *batch"],
    y: Float[ArrayLike, "points *batch"],
    weights: ArrayLike = 1.0,
    *,
    through_origin: bool = False,
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """The slope and intercept of weighted least squares. Points of zero weight are padding."""
    x, y, weights = broadcast_floats(x, y, weights)
    x, y = (jnp.where(weights == 0, 0, values) for values in (x, y))
    weights = weights / weights.sum(axis=0, keepdims=True)
    centring = 0 * weights if through_origin else weights
    mean_x, mean_y = ((centring * values).sum(axis=0) for values in (x, y))
    x, y = x - mean_x[None], y - mean_y[None]
    slope = (weights * x * y).sum(axis=0) / (weights * x * x).sum(axis=0)
    return slope, mean_y - slope * mean_x


def one_step_from_strikes(
    strikes: Float[ArrayLike, "quotes *batch"],
    calls: Float[ArrayLike, "quotes *batch"],
    spot: ArrayLike,
    gross_rate: ArrayLike,
    *,
    weights: ArrayLike = 1.0,
) -> OneStep:
    """The tree that fits calls of one expiry, weighted by open interest, say.

    Between the two nodes a call is worth p (u S - K) / R, a straight line in its strike. Fewer than
    two distinct strikes give `NOT_IDENTIFIABLE`.
    """
    strikes, calls, weights = broadcast_floats(strikes, calls, weights)
    slope, intercept, spot, growth = broadcast_floats(
        *weighted_line(strikes, calls, weights), spot, gross_rate
    )
    chance = -slope * growth
    up = intercept * growth / (chance * spot)
    down = (growth - chance * up) / (1 - chance)
    lowest = jnp.where(weights > 0, strikes, jnp.inf).min(axis=0)
    highest = jnp.where(weights > 0, strikes, -jnp.inf).max(axis=0)
    given = jnp.where(weights == 0, 0, jnp.where(weights > 0, strikes + calls, jnp.nan)).sum(axis=0)
    spanned = (lowest >= down * spot) & (highest <= up * spot)
    tree = _checked(spot, up, down, chance, growth, given + spot + growth, spanned)
    alone = (tree.status != Status.INVALID_INPUT) & ~(highest > lowest)
    return tree._replace(status=jnp.where(alone, jnp.int32(Status.NOT_IDENTIFIABLE), tree.status))


def parity_gross_rate(
    call: ArrayLike, put: ArrayLike, spot: ArrayLike, strike: ArrayLike
) -> Float[Array, "..."]:
    """K / (S + P - C): the gross rate of European parity, and a floor on it for American quotes.

    It assumes no dividends, and is NaN where the call exceeds the put by the spot or more.
    """
    call, put, spot, strike = broadcast_floats(call, put, spot, strike)
    return jnp.where(spot + put > call, strike / (spot + put - call), jnp.nan)
