"""Static arbitrage among one expiry's calls (van der Hoek and Elliott 2006, appendix D)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from trees.arrays import as_floats
from trees.status import Status


class Arbitrage(NamedTuple):
    """For each quote, the best trade that sells it and buys what pays at least as much.

    `profit` is received today, and is zero where there is no such trade. The legs bought are
    struck at `left` and `right`: 0 is the underlying, and infinity no second leg. A call offered
    below its intrinsic value, or below zero, is bought instead, and has NaN for both.
    """

    strikes: Float[Array, " quotes"]
    profit: Float[Array, " quotes"]
    left: Float[Array, " quotes"]
    right: Float[Array, " quotes"]

    def describe(self, most: int = 3) -> str:
        """`ok`, or the text of an `arbitrage` status that names the best trades' strikes."""
        strikes, profit, left, right = (np.asarray(column) for column in self)
        faulty = np.flatnonzero(profit > 0)
        if not len(faulty):
            return Status.OK.describe()
        trades = [
            f"{_trade(left[i], strikes[i], right[i])} by {profit[i]:.3g}"
            for i in faulty[np.argsort(-profit[faulty], kind="stable")][:most]
        ]
        more = f"; and {len(faulty) - most} more" if len(faulty) > most else ""
        return Status.ARBITRAGE.describe("; ".join(trades) + more)


def _trade(left: float, strike: float, right: float) -> str:
    if np.isnan(left):
        return f"strike {strike:g} is below its lower bound"
    if strike in (left, right):
        return f"two quotes at strike {strike:g} disagree"
    if np.isinf(right):
        return f"the call at {strike:g} exceeds " + (f"that at {left:g}" if left else "the spot")
    return f"butterfly {f'{left:g}' if left else 'spot'}/{strike:g}/{right:g} is negative"


def find_arbitrage(
    spot: ArrayLike,
    strikes: Float[ArrayLike, " quotes"],
    years: ArrayLike,
    rate: ArrayLike,
    bids: Float[ArrayLike, " quotes"],
    asks: Float[ArrayLike, " quotes"] | None = None,
    *,
    dividend_yield: ArrayLike = 0.0,
    is_call: ArrayLike = True,
) -> Arbitrage:
    """Test that some falling, convex call prices lie within every bid and ask.

    Without `asks`, `bids` are exact prices. Puts are turned into calls by parity. Strikes may come
    in any order, and a quote with a NaN is ignored.

    >>> find_arbitrage(100.0, [90, 100, 110], 1.0, 0.0, [13.0, 9.0, 3.0]).describe()
    'arbitrage: butterfly 90/100/110 is negative by 1'
    """
    spot, strikes, years, rate, bids, asks, dividend_yield = as_floats(
        spot, strikes, years, rate, bids, bids if asks is None else asks, dividend_yield
    )
    prepaid = spot * jnp.exp(-dividend_yield * years)
    forward_value = prepaid - strikes * jnp.exp(-rate * years)
    bids, asks = (side + jnp.where(jnp.asarray(is_call), 0, forward_value) for side in (bids, asks))
    quoted = jnp.isfinite(bids + asks + strikes)

    # What may be bought: the underlying as a call struck at 0, and each quote.
    legs, costs = jnp.pad(strikes, (1, 0)), jnp.concatenate([prepaid[None], asks])
    offered = jnp.pad(quoted, (1, 0), constant_values=True)
    span = legs[None] - strikes[:, None]
    slopes = (costs[None] - bids[:, None]) / jnp.where(span == 0, 1, span)
    # Convexity fails at a strike if the steepest line from the left beats the flattest onward.
    from_left = jnp.where(offered[None] & (span < 0), slopes, -jnp.inf)
    to_right = jnp.where(offered[None] & (span > 0), slopes, jnp.inf)
    low, high = from_left.argmax(axis=1), to_right.argmin(axis=1)
    single = to_right.min(axis=1) >= 0
    left, right = legs[low], jnp.where(single, jnp.inf, legs[high])
    share = jnp.where(single, 0, (strikes - left) / jnp.where(single, 1, right - left))
    spread = bids - costs[low] - share * jnp.where(single, 0, costs[high] - costs[low])
    twin = bids - jnp.where(offered[None] & (span == 0), costs[None], jnp.inf).min(axis=1)
    cheap = jnp.maximum(forward_value, 0) - asks

    profits = jnp.stack([spread, twin, cheap])
    kind, profit = profits.argmax(axis=0), profits.max(axis=0)
    real = quoted & (profit > jnp.finfo(spot.dtype).eps ** 0.75 * jnp.maximum(prepaid, strikes))
    left, right = (
        jnp.where(kind == 0, leg, jnp.where(kind == 1, strikes, jnp.nan)) for leg in (left, right)
    )
    return Arbitrage(strikes, jnp.where(real, profit, 0), left, right)
