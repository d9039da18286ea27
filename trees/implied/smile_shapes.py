"""Curved smiles, and the surface that joins one smile per expiry."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from trees.arrays import as_floats, broadcast_floats
from trees.smiles import Smile


class QuadraticSmile(NamedTuple):
    """vol = level + slope x + curvature x^2, with x = strike / centre - 1, at every maturity."""

    level: ArrayLike
    slope: ArrayLike
    curvature: ArrayLike
    centre: ArrayLike

    def __call__(self, strike: ArrayLike, years: ArrayLike = 0.0) -> Float[Array, "..."]:
        level, slope, curvature, centre, strike = broadcast_floats(*self, strike)
        x = strike / centre - 1
        return level + x * (slope + x * curvature)


class SVISmile(NamedTuple):
    """vol^2 = a + b (rho (k - m) + sqrt((k - m)^2 + sigma^2)), with k = ln(strike / forward).

    This is Gatheral's raw form for variance a year: divide a total-variance `a` and `b` by the
    maturity.
    """

    a: ArrayLike
    b: ArrayLike
    rho: ArrayLike
    m: ArrayLike
    sigma: ArrayLike
    forward: ArrayLike

    def __call__(self, strike: ArrayLike, years: ArrayLike = 0.0) -> Float[Array, "..."]:
        a, b, rho, m, sigma, forward, strike = broadcast_floats(*self, strike)
        x = _log(strike / forward) - m
        return jnp.sqrt(jnp.maximum(a + b * (rho * x + jnp.sqrt(x * x + sigma * sigma)), 1e-8))


class InterpolatedSmile(NamedTuple):
    """A natural cubic spline in log strike, which levels off beyond the quotes.

    It has the two continuous derivatives that a density needs. Build it with `through`.
    """

    log_strikes: Float[Array, " strikes"]
    vols: Float[Array, " strikes"]
    curvatures: Float[Array, " strikes"]

    @classmethod
    def through(cls, strikes: ArrayLike, vols: ArrayLike) -> "InterpolatedSmile":
        """The smile through `vols` at two or more rising `strikes`."""
        strikes, vols = as_floats(strikes, vols)
        if strikes.ndim != 1 or strikes.shape != vols.shape or len(strikes) < 2:
            raise ValueError("strikes and vols must be vectors of one length, at least 2")
        knots = jnp.log(strikes)
        gaps = jnp.diff(knots)
        if len(knots) == 2:
            return cls(knots, vols, jnp.zeros_like(vols))
        band = jnp.diag(gaps[1:-1], 1)
        system = jnp.diag(2 * (gaps[1:] + gaps[:-1])) + band + band.T
        inner = jnp.linalg.solve(system, 6 * jnp.diff(jnp.diff(vols) / gaps))
        return cls(knots, vols, jnp.pad(inner, 1))

    def __call__(self, strike: ArrayLike, years: ArrayLike = 0.0) -> Float[Array, "..."]:
        knots, vols, bends = self
        x = _log(jnp.asarray(strike, knots.dtype))
        left = jnp.clip(jnp.searchsorted(knots, x, side="right") - 1, 0, len(knots) - 2)
        gap = knots[left + 1] - knots[left]
        ahead = (x - knots[left]) / gap
        outside = (ahead < 0) | (ahead > 1)
        end = jnp.where(ahead < 0, 0, jnp.ones_like(ahead))
        t = jnp.where(outside, end, ahead)
        low, high = bends[left] * gap**2 / 6, bends[left + 1] * gap**2 / 6
        rise = vols[left + 1] - vols[left]
        value = vols[left] + t * rise + low * ((1 - t) ** 3 - (1 - t)) + high * (t**3 - t)
        slope = (rise + low * (1 - 3 * (1 - t) ** 2) + high * (3 * t**2 - 1)) / gap
        # The end slope fades, so that the smile moves by at most half its last value.
        return value + value / 2 * jnp.tanh(2 * slope * (ahead - t) * gap / value)


class SmileSurface(NamedTuple):
    """One smile per expiry. Total variance is linear in time at a fixed ratio to the forward.

    Before the first expiry and after the last, the nearest smile holds. Build it with `of`.

    >>> from trees.smiles import LinearSmile
    >>> surface = SmileSurface.of([1.0, 2.0], [LinearSmile(0.2, 0.0), LinearSmile(0.3, 0.0)])
    >>> round(float(surface(100.0, 1.5)), 4)
    0.2708
    """

    expiries: Float[Array, " expiries"]
    smiles: Smile
    carry: ArrayLike

    @classmethod
    def of(
        cls, expiries: ArrayLike, smiles: Sequence[Smile], *, carry: ArrayLike = 0.0
    ) -> "SmileSurface":
        """Join smiles of one kind at rising expiries. `carry` is rate less dividend yield."""
        expiries, carry = as_floats(expiries, carry)
        if expiries.shape != (len(smiles),):
            raise ValueError(f"{len(smiles)} smiles need as many expiries, not {expiries.shape}")
        shapes = {tuple(jnp.shape(leaf) for leaf in jax.tree.leaves(smile)) for smile in smiles}
        if len(shapes) > 1 or len({type(smile) for smile in smiles}) > 1:
            # Smiles that cannot be stacked are traced one by one.
            return cls(expiries, tuple(smiles), carry)  # type: ignore[arg-type]
        return cls(expiries, jax.tree.map(lambda *x: jnp.stack(as_floats(*x)), *smiles), carry)

    def __call__(self, strike: ArrayLike, years: ArrayLike) -> Float[Array, "..."]:
        strike, years, _ = broadcast_floats(strike, years, self.expiries[0])
        held = jnp.clip(years, self.expiries[0], self.expiries[-1])

        def variance(smile: Smile, expiry: Array, own: Array) -> Array:
            vol = smile(strike * jnp.exp(self.carry * (expiry - years)), expiry)
            return jnp.interp(held, self.expiries, own) * jnp.maximum(vol, 1e-4) ** 2 * expiry

        slices = (self.expiries, jnp.eye(len(self.expiries), dtype=strike.dtype))
        if type(self.smiles) is tuple:
            shares = jnp.stack(list(map(variance, self.smiles, *slices)))
        else:
            shares = jax.vmap(variance)(self.smiles, *slices)
        return jnp.sqrt(shares.sum(axis=0) / held)


def _log(ratio: Array) -> Array:
    """A diverging tree may ask for a strike that is not positive."""
    return jnp.log(jnp.maximum(ratio, jnp.finfo(ratio.dtype).tiny ** 0.25))
