"""Options that are a plain option on a ratio of two prices: forward start and exchange."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from trees.contracts.numerics import root
from trees.contracts.pricers.market import market_and_terms
from trees.vanilla.pricer import option_price


def forward_start_price(
    spot: ArrayLike,
    moneyness: ArrayLike,
    years: ArrayLike,
    rate: ArrayLike,
    vol: ArrayLike,
    *,
    start_years: ArrayLike,
    dividend_yield: ArrayLike = 0.0,
    is_call: ArrayLike = True,
    is_american: ArrayLike = False,
) -> Float[Array, "..."]:
    """An option whose strike is set after `start_years`, to `moneyness` times the price then.

    It is worth a fixed number of shares (Rubinstein, 1990). `years` runs from today to expiry.
    An American one may be exercised once its strike is set.
    """
    market, (ratio, start, call) = market_and_terms(
        spot, years, rate, vol, dividend_yield, moneyness, start_years, is_call
    )
    per_share = option_price(
        *(1.0, ratio, market.years - start, market.rate, market.vol),
        dividend_yield=market.dividend_yield,
        is_call=call,
        is_american=is_american,
    )
    shares = market.spot * jnp.exp(-market.dividend_yield * start)
    return market.checked(shares * per_share, start >= 0)


def exchange_price(
    spot: ArrayLike,
    other_spot: ArrayLike,
    years: ArrayLike,
    rate: ArrayLike,
    vol: ArrayLike,
    *,
    other_vol: ArrayLike,
    correlation: ArrayLike,
    dividend_yield: ArrayLike = 0.0,
    other_yield: ArrayLike = 0.0,
    is_call: ArrayLike = True,
    is_american: ArrayLike = False,
) -> Float[Array, "..."]:
    """The right to give another asset for this one, or the reverse for a put (Margrabe, 1978).

    The other asset is the strike and its yield the interest rate, so `rate` has no effect.
    Multiply each spot by its quantity.
    """
    market, (other, spread, linked, earned, call) = market_and_terms(
        spot,
        years,
        rate,
        vol,
        dividend_yield,
        other_spot,
        other_vol,
        correlation,
        other_yield,
        is_call,
    )
    variance = (market.vol - spread) ** 2 + 2 * (1 - linked) * market.vol * spread
    price = option_price(
        *(market.spot, other, market.years, earned, root(variance)),
        dividend_yield=market.dividend_yield,
        is_call=call,
        is_american=is_american,
    )
    return market.checked(price, (spread >= 0) & (jnp.abs(linked) <= 1))
