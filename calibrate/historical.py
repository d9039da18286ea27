"""Volatility estimated from a price history."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from trees.arrays import as_floats, node_index
from trees.status import Status, first_failure


class HistoricalVol(NamedTuple):
    """Annual figures. They are NaN unless `status` is OK."""

    vol: Float[Array, "*series"]
    standard_error: Float[Array, "*series"]
    log_drift: Float[Array, "*series"]
    status: Int[Array, "*series"]


def historical_vol(
    prices: Float[ArrayLike, "days *series"], *, periods_per_year: ArrayLike = 252
) -> HistoricalVol:
    """The sample deviation of N log returns, and its standard error vol / sqrt(2 N).

    A NaN is a missing price. The return across a gap counts once, scaled for the gap's length.
    Adjust prices for dividends and splits first, and price with the day count used here.

    >>> round(float(historical_vol(jnp.array([100.0, 101.0, 100.0, 101.0, 100.0])).vol), 3)
    0.182
    """
    prices, periods = as_floats(prices, periods_per_year)
    known = ~jnp.isnan(prices)
    usable = (prices > 0) & jnp.isfinite(prices)
    day = node_index(len(prices), prices.ndim - 1)
    previous = jax.lax.cummax(jnp.where(known, day, -1), axis=0)[:-1]
    counted = known[1:] & (previous >= 0)
    safe = jnp.where(usable, prices, 1)
    returns = jnp.log(safe[1:] / jnp.take_along_axis(safe, jnp.maximum(previous, 0), axis=0))
    returns, gaps = jnp.where(counted, returns, 0), (day[1:] - previous).astype(prices.dtype)
    count = counted.sum(axis=0).astype(prices.dtype)
    drift = returns.sum(axis=0) / jnp.where(counted, gaps, 0).sum(axis=0)
    squares = jnp.where(counted, (returns - drift[None] * gaps) ** 2 / gaps, 0)
    vol = jnp.sqrt(squares.sum(axis=0) / (count - 1) * periods)
    status = first_failure(
        ((known & ~usable).any(axis=0) | ~(periods > 0), Status.INVALID_INPUT),
        (count < 2, Status.NOT_IDENTIFIABLE),
    )
    figures = (vol, vol / jnp.sqrt(2 * count), drift * periods)
    vol, error, drift = (jnp.where(status == Status.OK, figure, jnp.nan) for figure in figures)
    return HistoricalVol(vol, error, drift, status)
