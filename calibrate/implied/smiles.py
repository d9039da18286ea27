"""Fit curved smiles to implied volatilities."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from calibrate.fitting import Fit, fit
from trees.arrays import as_floats
from trees.implied.smile_shapes import QuadraticSmile, SVISmile


def fit_quadratic_smile(
    forward: ArrayLike,
    strikes: Float[ArrayLike, " quotes"],
    vols: Float[ArrayLike, " quotes"],
    *,
    weights: ArrayLike = 1.0,
) -> tuple[QuadraticSmile, Fit]:
    """The parabola centred on the forward that is nearest `vols`. NaN volatilities are ignored.

    `weights` multiply the errors: vegas make them price errors.
    """
    forward, strikes, vols, weights = _usable(forward, strikes, vols, weights)

    def smile(coefficients: Array) -> QuadraticSmile:
        return QuadraticSmile(coefficients[0], coefficients[1], coefficients[2], forward)

    start = jnp.zeros(3, vols.dtype)
    result = fit(lambda model: weights * (model(strikes) - vols), start, transform=smile)
    return smile(result.parameters), result


def fit_svi_smile(
    forward: ArrayLike,
    strikes: Float[ArrayLike, " quotes"],
    vols: Float[ArrayLike, " quotes"],
    *,
    weights: ArrayLike = 1.0,
) -> tuple[SVISmile, Fit]:
    """The SVI smile nearest `vols`, as in `fit_quadratic_smile`: the best of three starts.

    Variance stays positive. Butterfly arbitrage is not ruled out: `DupireVol` can test for it.
    """
    forward, strikes, vols, weights = _usable(forward, strikes, vols, weights)
    variance = (weights * vols**2).sum() / weights.sum()
    span = jnp.maximum(jnp.where(weights > 0, jnp.abs(jnp.log(strikes / forward)), 0).max(), 0.01)

    def smile(scaled: Array) -> SVISmile:
        least, b, rho = scaled[0] * variance, scaled[1] * variance / span, scaled[2]
        m, sigma = scaled[3] * span, scaled[4] * span
        return SVISmile(least - b * sigma * jnp.sqrt(1 - rho * rho), b, rho, m, sigma, forward)

    def from_start(start: Array) -> Fit:
        return fit(
            lambda model: weights * (model(strikes) - vols),
            start,
            transform=smile,
            lower=jnp.array([0.01, 0, -0.999, -2, 0.02], vols.dtype),
            upper=jnp.array([10, 100, 0.999, 2, 4], vols.dtype),
            tolerance=1e-5,
            max_iterations=200,
        )

    starts = jnp.array([[0.7, 1, rho, -rho / 2, 0.4] for rho in (-0.6, 0, 0.6)], vols.dtype)
    results = jax.vmap(from_start)(starts)
    best = jax.tree.map(lambda x: x[jnp.argmin(results.loss)], results)
    return smile(best.parameters), best


def _usable(*terms: ArrayLike) -> tuple[Array, Array, Array, Array]:
    forward, strikes, vols, weights = as_floats(*terms)
    known = jnp.isfinite(vols + strikes + weights)
    return (
        forward,
        jnp.where(known, strikes, forward),
        jnp.where(known, vols, 0),
        jnp.where(known, weights, 0),
    )
