"""From the way a bill, deposit or bond is quoted to its price and cash flows."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from trees.arrays import broadcast_floats
from trees.rates.curves import DATE_TOLERANCE, Curve


class CashFlows(NamedTuple):
    """Payments of several bonds, latest first. Padding pays nothing, today."""

    years: Float[Array, "*bonds payments"]
    amounts: Float[Array, "*bonds payments"]

    def value(self, curve: Curve) -> Float[Array, "*bonds"]:
        """Each bond's dirty price on a curve."""
        return (self.amounts * curve.discount(self.years)).sum(axis=-1)


def bond_cash_flows(
    years: ArrayLike, coupon: ArrayLike, *, frequency: ArrayLike = 2, payments: int
) -> CashFlows:
    """Coupons counted back from maturity, and a face of 1. A par swap is a bond priced at 1.

    `payments` is static. A bond with more payments than that has NaN amounts.
    """
    years, coupon, frequency = (x[..., None] for x in broadcast_floats(years, coupon, frequency))
    back = jnp.expand_dims(jnp.arange(payments, dtype=years.dtype), range(years.ndim - 1))
    times = years - back / frequency
    due = (times > DATE_TOLERANCE) | (back == 0)
    amounts = jnp.where(due, coupon / frequency, 0) + jnp.where(back == 0, 1, 0)
    cut_short = (coupon != 0) & (years - payments / frequency > DATE_TOLERANCE)
    return CashFlows(jnp.where(due, times, 0), jnp.where(cut_short, jnp.nan, amounts))


def bill_price(rate: ArrayLike, days: ArrayLike, *, basis: float = 360) -> Float[Array, "..."]:
    """A Treasury bill quoted at a discount: 1 - rate days / basis.

    >>> round(float(bill_price(0.08, 90)), 6)
    0.98
    """
    rate, days = broadcast_floats(rate, days)
    return 1 - rate * days / basis


def deposit_price(rate: ArrayLike, days: ArrayLike, *, basis: float = 360) -> Float[Array, "..."]:
    """A deposit or bank bill quoted at simple interest: 1 / (1 + rate days / basis)."""
    rate, days = broadcast_floats(rate, days)
    return 1 / (1 + rate * days / basis)


def convert_rate(rate: ArrayLike, *, frequency: ArrayLike, to: ArrayLike) -> Float[Array, "..."]:
    """A rate compounded `frequency` times a year, restated for `to` times a year."""
    rate, frequency, to = broadcast_floats(rate, frequency, to)
    return to * jnp.expm1(frequency / to * jnp.log1p(rate / frequency))


def price_from_yield(
    years: ArrayLike, coupon: ArrayLike, yield_to_maturity: ArrayLike, *, frequency: ArrayLike = 2
) -> Float[Array, "..."]:
    """A bond's dirty price per unit of face, with the yield compounded `frequency` times a year.

    >>> round(float(price_from_yield(3.0, 0.065, 0.0537)), 4)
    1.0309
    """
    years, coupon, rate, frequency = broadcast_floats(years, coupon, yield_to_maturity, frequency)
    count = jnp.maximum(jnp.ceil((years - DATE_TOLERANCE) * frequency), 1)
    growth = jnp.log1p(rate / frequency)
    # The coupons, compounded to maturity. The ratio is 0/0 at a zero yield, so expand it there.
    small = jnp.abs(count * growth) < jnp.finfo(growth.dtype).eps ** (1 / 3)
    safe = jnp.where(small, 1, growth)
    series = count * (1 + (count - 1) * growth / 2 * (1 + (2 * count - 1) * growth / 6))
    compounded = jnp.where(small, series, jnp.expm1(count * safe) / jnp.expm1(safe))
    return jnp.exp(-growth * years * frequency) * (1 + coupon / frequency * compounded)


def accrued_interest(
    years: ArrayLike, coupon: ArrayLike, *, frequency: ArrayLike = 2
) -> Float[Array, "..."]:
    """The dirty price less the clean price, with `years` left to maturity."""
    years, coupon, frequency = broadcast_floats(years, coupon, frequency)
    count = jnp.ceil((years - DATE_TOLERANCE) * frequency)
    elapsed = count / frequency - years
    return jnp.where(elapsed > DATE_TOLERANCE, coupon * elapsed, 0)
