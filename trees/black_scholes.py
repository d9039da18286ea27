"""The Black-Scholes formula."""

import math

import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, ArrayLike, Float

from trees.arrays import broadcast_floats


def normal_cdf(x: Array) -> Array:
    """The standard normal distribution function, with full relative accuracy in the left tail."""
    return 0.5 * erfc(-x * math.sqrt(0.5))


def normal_pdf(x: Array) -> Array:
    """The standard normal density."""
    return jnp.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


def payoff_sign(is_call: ArrayLike, like: Array) -> Array:
    """+1 for a call and -1 for a put, in the dtype of `like`."""
    return jnp.where(is_call, 1, -1).astype(like.dtype)


def black(
    forward: ArrayLike, strike: ArrayLike, deviation: ArrayLike, *, is_call: ArrayLike = True
) -> Float[Array, "..."]:
    """Black's (1976) undiscounted price. `deviation` is volatility times the root of time."""
    forward, strike, deviation, call = broadcast_floats(forward, strike, deviation, is_call)
    sign = 2 * call - 1
    certain = (deviation == 0) | (strike <= 0) | (forward == 0)
    # Harmless stand-ins keep NaN out of the unused branch, and so out of gradients.
    spread = jnp.where(certain, 1, deviation)
    d1 = jnp.log(jnp.where(certain, 1, forward) / jnp.where(certain, 1, strike)) / spread
    d1 = d1 + spread / 2
    price = sign * (forward * normal_cdf(sign * d1) - strike * normal_cdf(sign * (d1 - spread)))
    price = jnp.where(certain, jnp.maximum(sign * (forward - strike), 0), price)
    return jnp.where(deviation < 0, jnp.nan, price)


def black_scholes(
    spot: ArrayLike,
    strike: ArrayLike,
    years: ArrayLike,
    rate: ArrayLike,
    vol: ArrayLike,
    *,
    dividend_yield: ArrayLike = 0.0,
    is_call: ArrayLike = True,
) -> Float[Array, "..."]:
    """The European price. Arguments broadcast; zero time, volatility or strike give the limit.

    For a currency, `dividend_yield` is the foreign rate.

    >>> round(float(black_scholes(100.0, 100.0, 1.0, 0.1, 0.15)), 3)
    11.669
    """
    spot, strike, years, rate, vol, dividend_yield = broadcast_floats(
        spot, strike, years, rate, vol, dividend_yield
    )
    expired = years == 0
    deviation = jnp.where(expired, 0, vol * jnp.sqrt(jnp.where(expired, 1, years)))
    forward = spot * jnp.exp((rate - dividend_yield) * years)
    return jnp.exp(-rate * years) * black(forward, strike, deviation, is_call=is_call)
