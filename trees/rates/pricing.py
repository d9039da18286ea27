"""One backward induction that values every rate instrument on every rate tree."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from trees.induction import discounted_mean, roll_back
from trees.rates.curves import DATE_TOLERANCE
from trees.rates.instruments import Exercise, Instrument, Kind
from trees.rates.lattice import RateLattice


@partial(jax.jit, static_argnames="on_levels")
def price(
    tree: RateLattice, instrument: Instrument, *, on_levels: bool = False
) -> Float[Array, "*table"]:
    """Today's price of each instrument, per unit of notional.

    A date between two levels is priced at both, and weighted by its distance. The price is NaN if
    the instrument outlasts the tree, if a period is not a whole number of steps, or if a swap, cap
    or swaption does not run for a whole number of periods.

    Args:
        on_levels: skip the weighting, which takes three inductions. Other dates then give NaN.

    >>> from trees.rates import bdt, cap
    >>> tree = bdt(1.01 ** -jnp.arange(1.0, 9.0), 0.25, 0.2)
    >>> round(float(price(tree, cap(2.0, 0.04))), 5)
    0.00523
    """
    return _over_table(partial(_price_one, tree, on_levels=on_levels), instrument)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def price_by_adjoint(tree: RateLattice, instrument: Instrument, on_levels: bool) -> Array:
    """`price`, for forward-mode derivatives in many directions of the tree, at fixed terms.

    Each instrument's gradient is found once, in reverse. A direction then costs one dot product,
    where it would otherwise cost another induction.
    """
    return price(tree, instrument, on_levels=on_levels)


@price_by_adjoint.defjvp
def _push_through_adjoint(on_levels: bool, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    tree, instrument = primals
    with_gradient = jax.value_and_grad(partial(_price_one, on_levels=on_levels))
    prices, gradients = _over_table(partial(with_gradient, tree), instrument)
    changes = jax.tree.map(
        lambda gradient, move: jnp.tensordot(gradient, move, move.ndim, precision="highest"),
        gradients,
        tangents[0],
    )
    return prices, jax.tree.reduce(jnp.add, changes)


def _over_table(function: Callable[[Instrument], PyTree], instrument: Instrument) -> PyTree:
    shape = jnp.shape(instrument.years)
    results = jax.vmap(function)(jax.tree.map(jnp.ravel, instrument))
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), results)


def _price_one(tree: RateLattice, terms: Instrument, *, on_levels: bool) -> Array:
    dtype = tree.discounts.dtype
    terms = Instrument(*terms[:3], *(number.astype(dtype) for number in terms[3:]))
    dt = jax.lax.stop_gradient(tree.dt)
    dates = jnp.stack([terms.expiry, terms.years])
    on_level = _is_multiple(dates, dt)
    levels = jnp.where(on_level, jnp.round(dates / dt), jnp.floor(dates / dt))
    beyond = jnp.where(on_level, 0, dates / dt - levels)
    levels = levels.astype(jnp.int32)
    if on_levels:
        value, placed = _induct(tree, terms, *levels), (beyond == 0).all()
    else:
        # Both dates early, both late, or only the one nearer its next level late.
        late = jnp.stack([jnp.zeros(2, bool), beyond > beyond.min(), beyond > 0]).astype(jnp.int32)
        weights = jnp.stack([1 - beyond.max(), beyond.max() - beyond.min(), beyond.min()])
        values = jax.vmap(lambda pair: _induct(tree, terms, *pair))(levels[None] + late)
        value, placed = (weights * values).sum(), jnp.bool_(True)
    inside = (terms.expiry >= 0) & (terms.expiry <= terms.years)
    inside &= terms.years <= tree.steps * dt + DATE_TOLERANCE
    return jnp.where(placed & inside & _is_regular(terms, dt), value, jnp.nan)


def _is_multiple(years: Array, period: Array) -> Bool[Array, "..."]:
    return jnp.abs(years - period * jnp.round(years / period)) <= DATE_TOLERANCE


def _is_regular(terms: Instrument, dt: Array) -> Bool[Array, ""]:
    floating = (terms.kind == Kind.CAP) | (terms.kind == Kind.SWAPTION)
    floating |= terms.kind == Kind.SWAP
    periodic = (
        (terms.coupon != 0) | (terms.kind == Kind.CAP) | (terms.exercise == Exercise.BERMUDAN)
    )
    steps = 1 / (terms.frequency * dt)
    whole_steps = (jnp.abs(steps - jnp.round(steps)) < 1e-3) & (steps > 0.5)
    whole_periods = _is_multiple(terms.years - terms.expiry, 1 / terms.frequency)
    return (whole_steps | ~periodic) & (whole_periods | ~floating)


def _induct(tree: RateLattice, terms: Instrument, expiry: Array, maturity: Array) -> Array:
    """Roll back the bond and the claim on it, with expiry and maturity at the given levels."""
    kind, dtype = terms.kind, tree.discounts.dtype
    dt = jax.lax.stop_gradient(tree.dt)
    levels = jnp.arange(tree.steps + 1, dtype=jnp.int32)
    period = jnp.maximum(jnp.round(1 / (terms.frequency * dt)), 1).astype(jnp.int32)
    elapsed = (levels - maturity) % period
    payday = (elapsed == 0) & (levels <= maturity)
    # A coupon that is still to come may have been moved to level 0, and one due today is gone.
    to_come = terms.years - (maturity - levels).astype(dtype) * dt > DATE_TOLERANCE
    payment = terms.coupon / terms.frequency
    coupons = jnp.where(payday & to_come, payment, 0)
    dirty_strikes = terms.strike + payment * elapsed.astype(dtype) / period.astype(dtype)

    is_cap, is_future = kind == Kind.CAP, kind == Kind.FUTURE
    binding = is_future | (kind == Kind.FORWARD) | (kind == Kind.PURCHASE) | (kind == Kind.SWAP)
    window = jnp.where(
        kind == Kind.BOND_OPTION, levels < expiry, (levels > expiry) & (levels < maturity)
    )
    on_paydays = is_cap | (terms.exercise == Exercise.BERMUDAN)
    often = (on_paydays & payday & to_come) | (terms.exercise == Exercise.AMERICAN)
    trades = ((levels == expiry) & ~(is_cap & (expiry == maturity))) | (window & often)
    renewed = (levels == maturity) | (is_cap & payday)
    sign = jnp.where(terms.buys_bond, 1, -1).astype(dtype)
    survival = jnp.exp(-terms.spread / (1 - terms.recovery) * dt)

    def settle(level: Array, bond: Array, claim: Array) -> tuple[Array, Array]:
        bond = jnp.where(level == maturity, 1, bond)
        gain = sign * (bond - dirty_strikes[level])
        best = jnp.maximum(claim, jnp.where(is_cap, claim + gain, gain))
        claim = jnp.where(trades[level], jnp.where(binding, gain, best), claim)
        # Each caplet is an option on a new one-period bond.
        return jnp.where(renewed[level], 1, bond) + coupons[level], claim

    def adjust(level: Array, held: tuple[Array, Array]) -> tuple[Array, Array]:
        discount = tree.discount(level)
        recovered = jnp.where(level < maturity, (1 - survival) * terms.recovery, 0) * discount
        claim = held[1] * jnp.where(is_future, 1 / discount, survival)
        return settle(level, survival * held[0] + recovered, claim)

    def step(level: Array, _: PyTree, later: PyTree) -> PyTree:
        # With nodes on the last axis, as under vmap, a CPU pads twice as fast as it concatenates.
        up = jax.tree.map(lambda x: jax.lax.pad(x, jnp.zeros((), dtype), [(-1, 1, 0)]), later)
        return discounted_mean(tree, level, up, later)

    nothing = jnp.zeros(tree.steps + 1, dtype)
    values = roll_back(tree, settle(levels[-1], nothing, nothing), step=step, adjust=adjust)
    bond, claim = values[0][0], values[1][0]
    to_expiry = jnp.pad(tree.discounts, (1, 0), constant_values=1)[expiry]
    return jnp.select(
        [kind == Kind.BOND, kind == Kind.REDEEMABLE, kind == Kind.FORWARD],
        [bond, bond - sign * claim, claim / to_expiry],
        claim,
    )
