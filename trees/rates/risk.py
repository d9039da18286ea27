"""Key-rate risk and vegas, by differentiating through the building of the tree."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from trees.arrays import as_floats
from trees.rates.instruments import Instrument, Kind
from trees.rates.lattice import RateLattice, by_level
from trees.rates.pricing import price_by_adjoint


class RateRisk(NamedTuple):
    """Derivatives per 1.00 of rate or volatility. Summed over keys, they give a parallel move.

    A duration is -rho / price. A swap or a forward at an agreed price may be worth nothing, so its
    duration is per unit of notional.
    """

    price: Float[Array, "*table"]
    rhos: Float[Array, "*table keys"]
    durations: Float[Array, "*table keys"]
    vegas: Float[Array, "*table keys"]


def key_rate_risk(
    model: Callable[[Array, Array, Array], RateLattice],
    discounts: Float[ArrayLike, " steps"],
    dt: ArrayLike,
    vols: ArrayLike,
    instrument: Instrument,
    *,
    key_years: Float[ArrayLike, " keys"],
    on_levels: bool = False,
) -> RateRisk:
    """Prices, key-rate durations (Ho, 1992) and key vegas on the tree `model(discounts, dt, vols)`.

    A key moves the continuously compounded zero curve, or the volatility curve, by a tent that
    peaks at its maturity and vanishes at its neighbours. The first and last tents stay flat
    outwards. `model` is `bdt`, `bdt_from_yield_vols`, `ho_lee_from_vols` or the like.
    """
    discounts, dt, vols, key_years = as_floats(discounts, dt, vols, key_years)
    vols, keys = by_level(vols, discounts), len(key_years)
    starts = dt * jnp.arange(len(discounts), dtype=dt.dtype)

    def moved(moves: Array) -> tuple[Array, Array]:
        yields = jnp.interp(starts + dt, key_years, moves[:keys])
        bumped_vols = vols + jnp.interp(starts, key_years, moves[keys:])
        tree = model(discounts * jnp.exp(-yields * (starts + dt)), dt, bumped_vols)
        prices = price_by_adjoint(tree, instrument, on_levels)
        return prices, prices

    slopes, prices = jax.jacfwd(moved, has_aux=True)(jnp.zeros(2 * keys, dt.dtype))
    slopes = jnp.where(jnp.isnan(prices)[..., None], jnp.nan, slopes)
    unfunded = (instrument.kind == Kind.SWAP) | (instrument.kind == Kind.PURCHASE) | (prices == 0)
    rhos = slopes[..., :keys]
    return RateRisk(
        prices, rhos, -rhos / jnp.where(unfunded, 1, prices)[..., None], slopes[..., keys:]
    )
