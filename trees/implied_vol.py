"""Black-Scholes implied volatility, for any number of quotes at once."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from trees.arrays import broadcast_floats
from trees.black_scholes import normal_cdf
from trees.status import Status, first_failure

_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class ImpliedVol(NamedTuple):
    """`vol` is NaN wherever `status` is not `Status.OK`."""

    vol: Float[Array, "..."]
    status: Int[Array, "..."]


def implied_vol(
    price: ArrayLike,
    spot: ArrayLike,
    strike: ArrayLike,
    years: ArrayLike,
    rate: ArrayLike,
    *,
    dividend_yield: ArrayLike = 0.0,
    is_call: ArrayLike = True,
) -> ImpliedVol:
    """The volatility at which `black_scholes` gives `price`. Arguments broadcast.

    Derivatives of any order come from the implicit function theorem. A quote is
    `NOT_IDENTIFIABLE` at expiry, at its bounds, and where rounding in the last digit of the inputs
    would move the volatility by more than about 1e-6 (3e-3 in float32).

    >>> round(float(implied_vol(8.61, 100.0, 100.0, 2.0, 0.03).vol), 4)
    0.0948
    """
    inputs = broadcast_floats(price, spot, strike, years, rate, dividend_yield, is_call)
    price, spot, strike, years, *_ = inputs
    valid = jnp.isfinite(sum(inputs)) & (spot > 0) & (strike > 0) & (years >= 0)
    price, spot, strike, years, rate, dividend_yield, call = (
        jnp.where(valid, value, 1) for value in inputs
    )
    limits = jnp.finfo(price.dtype)
    asset, cash = spot * jnp.exp(-dividend_yield * years), strike * jnp.exp(-rate * years)
    # At the money this takes the same side of its kink as the time value does.
    intrinsic = jnp.where((call > 0) == (asset > cash), (2 * call - 1) * (asset - cash), 0)
    time_value, headroom = price - intrinsic, jnp.where(call > 0, asset, cash) - price
    noise = limits.eps * jnp.where(intrinsic > 0, jnp.maximum(asset, cash), jnp.abs(price))
    scale = jnp.sqrt(asset * cash)
    solvable = (time_value > noise + scale * limits.tiny**0.9) & (headroom > noise) & (years > 0)

    # Quotes with no solution get an easy one, which keeps NaN out of the others' gradients.
    moneyness = jnp.where(solvable, jnp.log(asset / cash), 0)
    deviation = _deviation(moneyness, jnp.where(solvable, time_value / scale, 0.1))
    root_time = jnp.sqrt(jnp.where(solvable, years, 1))
    vega = scale * root_time * _slope(moneyness, deviation)
    status = first_failure(
        (~valid, Status.INVALID_INPUT),
        (time_value < -4 * noise, Status.BELOW_LOWER_BOUND),
        (headroom < -4 * noise, Status.ABOVE_UPPER_BOUND),
        (~solvable | ~(noise < limits.eps**0.375 * vega), Status.NOT_IDENTIFIABLE),
    )
    return ImpliedVol(jnp.where(status == int(Status.OK), deviation / root_time, jnp.nan), status)


def _slope(moneyness: Array, deviation: Array) -> Array:
    """The derivative of the scaled time value with respect to the deviation."""
    return jnp.exp(-0.5 * (moneyness / deviation) ** 2 - deviation**2 / 8) / _ROOT_TWO_PI


@jax.custom_jvp
def _deviation(moneyness: Array, time_value: Array) -> Array:
    """Solve for s = vol sqrt(T), given x = ln(F/K) and the time value over sqrt(F K).

    The scaling and the quartic Householder step are those of Jäckel (2015). The equation is put
    in logs of the distance to the nearer bound, where it is close to linear.
    """
    distance = jnp.abs(moneyness)
    ceiling = jnp.exp(-distance / 2)
    low = time_value < ceiling / 2
    side = jnp.where(low, 1, -jnp.ones_like(ceiling))
    target = jnp.where(low, time_value, ceiling - time_value)

    # Low prices start from a rational fit to the inverse of the normal model, high ones from
    # Polya's approximation to the normal quantile.
    share = target / ceiling
    depth = jnp.log(jnp.where(low, 1 + distance / target, 1 / (share * (2 - share))))
    score = jnp.sqrt(2 / math.pi + 2 * depth * (depth + 0.3) / (depth + 10.5))
    d1 = jnp.sqrt(math.pi / 2 * depth)
    start = jnp.where(
        low, _ROOT_TWO_PI * target + distance / score, d1 + jnp.sqrt(d1**2 + 2 * distance)
    )

    def refine(_: Array, s: Array) -> Array:
        z = distance / s
        value = ceiling * normal_cdf(side * (s / 2 - z)) - side * normal_cdf(-z - s / 2) / ceiling
        value = jnp.maximum(value, jnp.finfo(s.dtype).tiny)
        slope = side * _slope(distance, s) / value
        bend = z * z / s - s / 4
        second = bend - slope
        third = bend**2 - 3 * (z / s) ** 2 - 0.25 - 3 * bend * slope + 2 * slope**2
        newton = jnp.log(target / value) / slope
        step = newton * (1 + newton * second / 2) / (1 + newton * (second + newton * third / 6))
        return jnp.clip(s + jnp.where(step * newton > 0, step, newton), s / 2, 2 * s)

    return jax.lax.fori_loop(0, 3, refine, start)


@_deviation.defjvp
def _deviation_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (moneyness, _), (d_moneyness, d_time_value) = primals, tangents
    s = _deviation(*primals)
    side = jnp.where(moneyness > 0, -1, jnp.ones_like(s))
    x = side * moneyness
    by_x = jnp.exp(x / 2) * normal_cdf(x / s + s / 2) + jnp.exp(-x / 2) * normal_cdf(x / s - s / 2)
    return s, (d_time_value - side * by_x / 2 * d_moneyness) / _slope(x, s)
