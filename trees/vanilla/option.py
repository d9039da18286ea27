"""A call or put and its market, as one pytree."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from trees.arrays import broadcast_floats
from trees.black_scholes import black_scholes
from trees.vanilla.dividends import Dividends, net_spot


class Option(NamedTuple):
    """Float arrays of one shape and dtype. `sign` is +1 for a call and -1 for a put."""

    spot: Float[Array, "*batch"]
    strike: Float[Array, "*batch"]
    years: Float[Array, "*batch"]
    rate: Float[Array, "*batch"]
    vol: Float[Array, "*batch"]
    dividend_yield: Float[Array, "*batch"]
    sign: Float[Array, "*batch"]
    dividends: Dividends | None = None

    @classmethod
    def of(
        cls,
        spot: ArrayLike,
        strike: ArrayLike,
        years: ArrayLike,
        rate: ArrayLike,
        vol: ArrayLike,
        dividend_yield: ArrayLike,
        is_call: ArrayLike,
        dividends: Dividends | None = None,
    ) -> "Option":
        """Broadcast a pricer's arguments."""
        *numbers, call = broadcast_floats(spot, strike, years, rate, vol, dividend_yield, is_call)
        if dividends is not None:
            dividends = Dividends(*dividends.arrays(like=call))
        return cls(*numbers, 2 * call - 1, dividends)  # type: ignore[call-arg, arg-type]

    @property
    def drift(self) -> Float[Array, "*batch"]:
        return self.rate - self.dividend_yield

    @property
    def intrinsic(self) -> Float[Array, "*batch"]:
        gain = self.sign * (self.spot - self.strike)
        return jnp.where(gain > 0, gain, 0)

    @property
    def risky_spot(self) -> Float[Array, "*batch"]:
        """The part of the spot that volatility acts on: all but the cash dividends to come."""
        return self.spot - self.adjustment(jnp.zeros_like(self.years))[1]

    @property
    def net_spot(self) -> Float[Array, "*batch"]:
        return net_spot(self.spot, self.years, self.drift, self.dividends)

    @property
    def invalid(self) -> Bool[Array, "*batch"]:
        """Where no price exists."""
        amounts = jnp.stack([self.risky_spot, self.strike, self.years, self.vol])
        return ~(jnp.all(amounts >= 0, axis=0) & jnp.isfinite(amounts.sum(axis=0) + self.drift))

    @property
    def pays_dividends(self) -> Bool[Array, "*batch"]:
        """Whether a discrete dividend falls in the option's life."""
        if self.dividends is None:
            return jnp.zeros_like(self.spot, bool)
        return self.dividends.falling(jnp.zeros_like(self.years), self.years).any(axis=0)

    def is_intrinsic(self, value: Array) -> Bool[Array, "*batch"]:
        """Whether a value is that of exercising now, rounding apart."""
        noise = 4 * jnp.finfo(value.dtype).eps * jnp.maximum(self.spot, self.strike)
        return (self.intrinsic > 0) & (value <= self.intrinsic + noise)

    def replaced_where(self, unwanted: Array) -> "Option":
        """With an ordinary option standing in where `unwanted`."""
        ordinary = {"spot": 1, "strike": 1, "years": 1, "rate": 0.05, "vol": 0.3}
        fields: dict[str, Any] = {
            name: jnp.where(unwanted, x, getattr(self, name)) for name, x in ordinary.items()
        }
        option = self._replace(**fields)
        if self.dividends is None:
            return option
        return option._replace(
            dividends=jax.tree.map(lambda x: jnp.where(unwanted[None], 0, x), self.dividends)
        )

    def adjustment(self, time: Array, paid: Array | None = None) -> tuple[Array, Array]:
        """`Dividends.adjustment` at a time."""
        if self.dividends is None:
            return jnp.ones_like(time), jnp.zeros_like(time)
        return self.dividends.adjustment(time, self.years, self.drift, paid)

    def european(self) -> Float[Array, "*batch"]:
        """The Black-Scholes price."""
        return black_scholes(
            self.net_spot,
            self.strike,
            self.years,
            self.rate,
            self.vol,
            dividend_yield=self.dividend_yield,
            is_call=self.sign > 0,
        )

    def as_put(self, of_put: Array, of_call: Array) -> tuple[Array, Array]:
        """The pair, swapped for a call.

        Counted in shares, a call is a put with spot and strike, and rate and yield, swapped
        (McDonald and Schroder, 1998). Trailing axes are the batch.
        """
        call = jnp.broadcast_to(self.sign > 0, of_put.shape)
        return jnp.where(call, of_call, of_put), jnp.where(call, of_put, of_call)

    def ageing(self) -> "Option":
        """The tangent along which a year passes: expiry and every dividend draw nearer."""
        still = self.tangent()
        if still.dividends is not None:
            times, cash, fraction = still.dividends.arrays(like=self.spot)
            still = still._replace(dividends=Dividends(times - 1, cash, fraction))
        return still._replace(years=still.years - 1)

    def tangent(self, field: str | None = None) -> "Option":
        """The tangent along which one field rises and nothing else moves."""
        still = jax.tree.map(jnp.zeros_like, self)
        return still._replace(**{field: jnp.ones_like(self.spot)}) if field else still
