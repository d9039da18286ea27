"""Dupire's (1994) local volatility, from any smooth implied surface by autodiff."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from trees.arrays import broadcast_floats
from trees.smiles import Smile

_LEAST_VOL = 0.01
_MOST_RATIO = 4.0


class DupireVol(NamedTuple):
    """`(price, years) -> local volatility` under which `smile` gives the European prices.

    With s the implied volatility as a function of k = ln(strike / forward) and t,

        local variance = (s^2 + 2 t s s_t) / ((1 - k s_k / s)^2 + t s s_kk - (t s s_k)^2 / 4).

    A negative numerator is calendar arbitrage, and a negative denominator butterfly arbitrage. The
    result is held between 1% and four times s, and `allows_arbitrage` marks the faulty points.

    >>> from trees.smiles import LinearSmile
    >>> local_vol = DupireVol(LinearSmile(0.3, -0.001), spot=100.0, rate=0.0)
    >>> round(float(local_vol(90.0, 0.01)), 3)
    0.22
    """

    smile: Smile
    spot: ArrayLike
    rate: ArrayLike
    dividend_yield: ArrayLike = 0.0

    def __call__(self, price: ArrayLike, years: ArrayLike) -> Float[Array, "..."]:
        implied, calendar, butterfly = self._terms(price, years)
        butterfly = jnp.maximum(butterfly, 1e-6)
        variance = jnp.clip(calendar / butterfly, _LEAST_VOL**2, (_MOST_RATIO * implied) ** 2)
        return jnp.sqrt(variance)

    def allows_arbitrage(self, price: ArrayLike, years: ArrayLike) -> Bool[Array, "..."]:
        """Where the surface has a negative calendar spread or butterfly."""
        _, calendar, butterfly = self._terms(price, years)
        return (calendar < 0) | (butterfly <= 0)

    def _terms(self, price: ArrayLike, years: ArrayLike) -> tuple[Array, Array, Array]:
        price, t, spot, rate, dividend_yield = broadcast_floats(
            price, years, self.spot, self.rate, self.dividend_yield
        )
        carry = rate - dividend_yield
        k = jnp.log(jnp.maximum(price / spot, jnp.finfo(price.dtype).tiny ** 0.25)) - carry * t

        def implied(k: Array, t: Array) -> Array:
            vol = self.smile(spot * jnp.exp(k + carry * t), t)
            return jnp.maximum(jnp.broadcast_to(vol, k.shape).astype(k.dtype), _LEAST_VOL)

        s, s_t = _slope(lambda t: implied(k, t), t)
        s_k, s_kk = _slope(lambda k: _slope(lambda k: implied(k, t), k)[1], k)
        butterfly = (1 - k * s_k / s) ** 2 + t * s * s_kk - (t * s * s_k) ** 2 / 4
        return s, s * s + 2 * t * s * s_t, butterfly


def _slope(function: Callable[[Array], Array], at: Array) -> tuple[Array, Array]:
    return jax.jvp(function, (at,), (jnp.ones_like(at),))
