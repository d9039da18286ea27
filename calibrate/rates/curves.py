"""Smooth discount functions, fitted to the dirty prices of bonds, bills and par swaps."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from calibrate.fitting import Fit, fit
from trees.arrays import as_floats
from trees.rates import CashFlows, Curve, HullWhiteCurve, NelsonSiegelCurve, SplineCurve
from trees.rates.curves import spline_basis
from trees.status import Status, first_failure

_DECAYS = (0.02, 0.06, 0.2, 0.6, 2.0)  # the loss has several minima in the decay


class CurveFit(NamedTuple):
    """`errors` are model less market prices."""

    curve: Curve
    errors: Float[Array, " bonds"]
    status: Int[Array, ""]


def fit_spline(
    flows: CashFlows,
    prices: Float[ArrayLike, " bonds"],
    knots: Float[ArrayLike, " knots"],
    *,
    weights: ArrayLike = 1.0,
) -> CurveFit:
    """The cubic-spline discount function with the least weighted sum of squared price errors.

    The problem is linear, and is solved by QR. It needs three more bonds than knots, and payments
    between the knots. About the root of the number of bonds is a good number of knots.
    """
    times, amounts, prices, knots, weights = as_floats(*flows, prices, knots, weights)
    scales, size = jnp.sqrt(jnp.broadcast_to(weights, prices.shape)), len(knots) + 3
    design = scales[:, None] * (amounts[..., None] * spline_basis(times, knots)).sum(axis=1)
    lengths = jnp.linalg.norm(design, axis=0)
    lengths = jnp.where(lengths > 0, lengths, 1)
    spare = (0, max(size - len(prices), 0))
    q, r = jnp.linalg.qr(jnp.pad(design / lengths[None], (spare, (0, 0))))
    response = jnp.pad(scales * (prices - amounts.sum(axis=1)), spare)
    solution = jax.scipy.linalg.solve_triangular(r, (q * response[:, None]).sum(axis=0))
    curve = SplineCurve(solution / lengths, knots, times.max())
    errors = flows.value(curve) - prices
    status = first_failure(
        ((scales > 0).sum() < size, Status.TOO_FEW_QUOTES),
        (jnp.abs(jnp.diagonal(r)).min() < 100 * jnp.finfo(r.dtype).eps, Status.NOT_IDENTIFIABLE),
        (~jnp.isfinite(errors).all(), Status.INVALID_INPUT),
    )
    return CurveFit(curve, errors, status)


def fit_nelson_siegel(
    flows: CashFlows,
    prices: Float[ArrayLike, " bonds"],
    *,
    weights: ArrayLike = 1.0,
    overnight_rate: ArrayLike | None = None,
) -> CurveFit:
    """The best Nelson-Siegel curve. With an `overnight_rate`, level + slope is held at it."""

    def curve(x: Array) -> Curve:
        slope = x[3] if overnight_rate is None else jnp.asarray(overnight_rate, x.dtype) - x[1]
        return NelsonSiegelCurve(x[1], slope, x[2], jnp.exp(x[0]))

    return _fit_family(curve, 4 if overnight_rate is None else 3, flows, prices, weights)


def fit_hull_white(
    flows: CashFlows, prices: Float[ArrayLike, " bonds"], *, weights: ArrayLike = 1.0
) -> CurveFit:
    """The best curve of the Hull-White family."""
    return _fit_family(
        lambda x: HullWhiteCurve(x[1], x[2], jnp.exp(x[0])), 3, flows, prices, weights
    )


def _fit_family(
    family: Callable[[Array], Curve],
    size: int,
    flows: CashFlows,
    prices: ArrayLike,
    weights: ArrayLike,
) -> CurveFit:
    """Fit a family whose first parameter is the logarithm of its decay, from several decays."""
    _, prices, weights = as_floats(flows.years, prices, weights)
    scales = jnp.sqrt(jnp.broadcast_to(weights, prices.shape))
    free = jnp.full(size, jnp.inf, prices.dtype)

    def descend(log_decay: Array) -> Fit:
        return fit(
            lambda curve: scales * (flows.value(curve) - prices),
            jnp.zeros_like(free).at[0].set(log_decay),
            transform=family,
            lower=(-free).at[0].set(-4.6),  # decays from 0.01 to 7 a year
            upper=free.at[0].set(2.0),
            max_iterations=300,
            tolerance=1e-7,
        )

    fits = jax.vmap(descend)(jnp.log(jnp.asarray(_DECAYS, prices.dtype)))
    best = jnp.argmin(fits.loss)
    curve = family(fits.parameters[best])
    status = first_failure(
        ((scales > 0).sum() < size, Status.TOO_FEW_QUOTES),
        (~jnp.isfinite(fits.loss[best]), Status.INVALID_INPUT),
        (~fits.converged[best], Status.NOT_CONVERGED),
    )
    return CurveFit(curve, flows.value(curve) - prices, status)
