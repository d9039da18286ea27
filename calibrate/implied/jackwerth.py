"""Fit Jackwerth's (1997) weight function to options that expire before the tree does."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from calibrate.fitting import Fit, fit
from trees.arrays import as_floats
from trees.implied.diagnostics import european_prices
from trees.implied.rubinstein import rubinstein_tree


def fit_jackwerth(
    nodes: Float[ArrayLike, " width"],
    probabilities: Float[ArrayLike, " width"],
    years: ArrayLike,
    rate: ArrayLike,
    *,
    strikes: Float[ArrayLike, " quotes"],
    expiries: Float[ArrayLike, " quotes"],
    prices: Float[ArrayLike, " quotes"],
    is_call: ArrayLike = True,
    dividend_yield: ArrayLike = 0.0,
    kinks: int = 9,
) -> Fit:
    """The `weights` of `rubinstein_tree` that best price European options of earlier `expiries`.

    The terminal distribution, and so every price at `years`, stays as it is. A weight that no
    quote depends on stays at Rubinstein's W(x) = x. NaN prices are ignored.
    """
    if kinks < 1:
        raise ValueError(f"kinks must be at least 1, not {kinks}")
    nodes, probabilities, prices, expiries, strikes = as_floats(
        nodes, probabilities, prices, expiries, strikes
    )
    quoted = jnp.isfinite(prices + strikes + expiries)
    prices, expiries, strikes = (jnp.where(quoted, x, 0) for x in (prices, expiries, strikes))
    straight = jnp.linspace(0, 1, kinks + 2, dtype=nodes.dtype)[1:-1]
    stiffness = 1e-4 * (nodes * probabilities).sum()

    def residuals(weights: Array) -> Array:
        tree = rubinstein_tree(
            nodes, probabilities, years, rate, dividend_yield=dividend_yield, weights=weights
        )
        errors = european_prices(tree, strikes, is_call=is_call, years=expiries) - prices
        return jnp.concatenate([jnp.where(quoted, errors, 0), stiffness * (weights - straight)])

    return fit(residuals, straight, lower=1e-3, upper=1 - 1e-3, tolerance=1e-3, max_iterations=80)
