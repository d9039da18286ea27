"""Rate instruments, per unit of notional. Each is a bond, or a right or duty to trade one.

`years` is always the final payment, and coupons are counted back from it. Arguments broadcast,
so one `Instrument` can hold a whole table. Bond strikes and delivery prices are clean.
"""

from enum import IntEnum
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from trees.arrays import as_floats

ExerciseName = Literal["european", "bermudan", "american"]


class Kind(IntEnum):
    BOND = 0
    REDEEMABLE = 1  # callable or puttable
    BOND_OPTION = 2
    FORWARD = 3
    FUTURE = 4
    PURCHASE = 5  # a forward at an agreed price
    SWAP = 6
    CAP = 7
    SWAPTION = 8


class Exercise(IntEnum):
    EUROPEAN = 0
    BERMUDAN = 1
    AMERICAN = 2


class Instrument(NamedTuple):
    """Terms that are all traced, so one compiled pricer serves every kind. Use the constructors.

    `buys_bond` is true for a call on the bond, and so for a floor or a receiver. The fixed rate of
    a swap, cap or swaption is its bond's `coupon`, and its `strike` is par.
    """

    kind: Int[Array, "*table"]
    exercise: Int[Array, "*table"]
    buys_bond: Bool[Array, "*table"]
    years: Float[Array, "*table"]
    expiry: Float[Array, "*table"]
    coupon: Float[Array, "*table"]
    frequency: Float[Array, "*table"]
    strike: Float[Array, "*table"]
    spread: Float[Array, "*table"]
    recovery: Float[Array, "*table"]


def join(*instruments: Instrument) -> Instrument:
    """One flat table of all the instruments given."""
    return jax.tree.map(lambda *terms: jnp.concatenate([t.ravel() for t in terms]), *instruments)


def bond(
    years: ArrayLike,
    coupon: ArrayLike = 0.0,
    *,
    frequency: ArrayLike = 2,
    spread: ArrayLike = 0.0,
    recovery: ArrayLike = 0.0,
) -> Instrument:
    """A zero or coupon bond, at its dirty price.

    With a `spread` it defaults at the rate spread / (1 - recovery), independently of interest
    rates, and then pays `recovery` of its face at the end of that step.
    """
    return _terms(Kind.BOND, years, 0.0, coupon, frequency, spread=spread, recovery=recovery)


def redeemable_bond(
    years: ArrayLike,
    coupon: ArrayLike,
    *,
    first_exercise: ArrayLike,
    is_call: ArrayLike = True,
    strike: ArrayLike = 1.0,
    frequency: ArrayLike = 2,
    exercise: ExerciseName = "bermudan",
    spread: ArrayLike = 0.0,
    recovery: ArrayLike = 0.0,
) -> Instrument:
    """A bond that the issuer may call, or the holder may put, at `first_exercise`.

    A Bermudan right also holds on each later coupon date, and an American one at each later step.
    """
    terms = (years, first_exercise, coupon, frequency, strike, is_call, exercise)
    return _terms(Kind.REDEEMABLE, *terms, spread=spread, recovery=recovery)


def bond_option(
    years: ArrayLike,
    strike: ArrayLike,
    *,
    expiry: ArrayLike,
    coupon: ArrayLike = 0.0,
    frequency: ArrayLike = 2,
    is_call: ArrayLike = True,
    exercise: ExerciseName = "european",
) -> Instrument:
    """An option on the bond that matures at `years`. A coupon due at exercise is not delivered.

    Before `expiry`, a Bermudan option may be exercised on coupon dates, and an American one at
    any step.
    """
    return _terms(Kind.BOND_OPTION, years, expiry, coupon, frequency, strike, is_call, exercise)


def bond_forward(
    years: ArrayLike,
    *,
    expiry: ArrayLike,
    coupon: ArrayLike = 0.0,
    frequency: ArrayLike = 2,
    strike: ArrayLike | None = None,
) -> Instrument:
    """The forward price of a bond or, given a `strike`, the value of having bought it forward."""
    if strike is None:
        return _terms(Kind.FORWARD, years, expiry, coupon, frequency, 0.0)
    return _terms(Kind.PURCHASE, years, expiry, coupon, frequency, strike)


def bond_future(
    years: ArrayLike, *, expiry: ArrayLike, coupon: ArrayLike = 0.0, frequency: ArrayLike = 2
) -> Instrument:
    """The futures price of a bond: its expected price at `expiry`, undiscounted."""
    return _terms(Kind.FUTURE, years, expiry, coupon, frequency, 0.0)


def swap(
    years: ArrayLike,
    strike: ArrayLike,
    *,
    start: ArrayLike = 0.0,
    frequency: ArrayLike = 2,
    is_payer: ArrayLike = True,
) -> Instrument:
    """A swap at a fixed rate. Its payer has P(start) - P(years) - strike tau sum P(t_i)."""
    return _terms(Kind.SWAP, years, start, strike, frequency, 1.0, jnp.logical_not(is_payer))


def cap(
    years: ArrayLike,
    strike: ArrayLike,
    *,
    frequency: ArrayLike = 4,
    start: ArrayLike | None = None,
    is_floor: ArrayLike = False,
) -> Instrument:
    """A cap or floor whose first fixing is at `start`. By default it omits its first period.

    At its fixing a caplet is worth max(1 - (1 + strike tau) Z(tau), 0).
    """
    start = 1 / as_floats(frequency, years, strike)[0] if start is None else start
    return _terms(Kind.CAP, years, start, strike, frequency, 1.0, is_floor)


def swaption(
    years: ArrayLike,
    strike: ArrayLike,
    *,
    expiry: ArrayLike,
    frequency: ArrayLike = 2,
    is_payer: ArrayLike = True,
    exercise: Literal["european", "bermudan"] = "european",
) -> Instrument:
    """The right to enter, at `expiry`, the swap that ends at `years`.

    A Bermudan holder may instead enter what is left of it on any later payment date.
    """
    if exercise not in ("european", "bermudan"):
        raise ValueError(f"a swaption is 'european' or 'bermudan', not {exercise!r}")
    receives = jnp.logical_not(is_payer)
    return _terms(Kind.SWAPTION, years, expiry, strike, frequency, 1.0, receives, exercise)


def _terms(
    kind: Kind,
    years: ArrayLike,
    expiry: ArrayLike,
    coupon: ArrayLike,
    frequency: ArrayLike,
    strike: ArrayLike = 1.0,
    buys_bond: ArrayLike = True,
    exercise: ExerciseName = "european",
    *,
    spread: ArrayLike = 0.0,
    recovery: ArrayLike = 0.0,
) -> Instrument:
    if exercise.upper() not in Exercise.__members__:
        raise ValueError(f"exercise must be european, bermudan or american, not {exercise!r}")
    codes = jnp.int32(kind), jnp.int32(Exercise[exercise.upper()]), jnp.asarray(buys_bond, bool)
    numbers = as_floats(years, expiry, coupon, frequency, strike, spread, recovery)
    return Instrument(*jnp.broadcast_arrays(*codes, *numbers))
