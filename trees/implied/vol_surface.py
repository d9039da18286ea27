"""A local volatility for all expiries at once, and the trees that it grows."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from trees.implied.local_vol import LocalVolTree, grow_on_forwards


class LocalVolSurface(NamedTuple):
    """What `calibrate.implied.fit_surface` finds: one local-volatility curve up to each expiry.

    A curve is linear in log(price / forward) between evenly spaced knots from `lowest` to
    `highest`, and flat beyond them. The last curve also holds after the last expiry. Forwards and
    discount factors are log-linear in time.
    """

    spot: Float[Array, ""]
    expiries: Float[Array, " expiries"]
    forwards: Float[Array, " expiries"]
    discounts: Float[Array, " expiries"]
    lowest: Float[Array, " expiries"]
    highest: Float[Array, " expiries"]
    vols: Float[Array, "expiries knots"]

    def __call__(self, price: ArrayLike, years: ArrayLike) -> Float[Array, "..."]:
        """The local volatility at a price and time."""
        price, years = jnp.broadcast_arrays(
            *(jnp.asarray(x, self.vols.dtype) for x in (price, years))
        )
        return self._by_moneyness(price / self.forward(years), years)

    def forward(self, years: Array) -> Array:
        return self.spot * self._curve(self.forwards / self.spot, years)

    def tree(self, *, steps: int, years: ArrayLike | None = None) -> LocalVolTree:
        """The tree from today to `years`, by default the last expiry."""
        if steps < 1:
            raise ValueError(f"steps must be at least 1, not {steps}")
        dt = jnp.asarray(self.expiries[-1] if years is None else years, self.vols.dtype) / steps
        times = jnp.arange(steps + 1, dtype=dt.dtype) * dt
        discounts = self._curve(self.discounts, times)
        return grow_on_forwards(
            self.forward(times), discounts[1:] / discounts[:-1], dt, self._by_moneyness
        )

    def _curve(self, factors: Array, years: Array) -> Array:
        logs = jnp.interp(years, jnp.pad(self.expiries, (1, 0)), jnp.pad(jnp.log(factors), (1, 0)))
        return jnp.exp(logs * jnp.maximum(years / self.expiries[-1], 1))

    def _by_moneyness(self, ratio: Array, years: Array) -> Array:
        expiries, knots = self.vols.shape
        curve = jnp.searchsorted(self.expiries, years, method="compare_all")
        curve = jnp.minimum(curve, expiries - 1)
        position = (jnp.log(ratio) - self.lowest[curve]) / (self.highest - self.lowest)[curve]
        position = jnp.clip(position, 0, 1) * (knots - 1)
        left = jnp.minimum(position.astype(jnp.int32), knots - 2)
        low, high = self.vols[curve, left], self.vols[curve, left + 1]
        return low + (position - left.astype(position.dtype)) * (high - low)
