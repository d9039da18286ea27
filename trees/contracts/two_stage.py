"""Options with a decision or a fixing before expiry: chooser, compound and forward start."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from trees.contracts.exercise import exercise_rule
from trees.contracts.terms import for_each, intrinsic, lay_out, nodes_like, require_steps
from trees.induction import roll_back
from trees.lattice import Lattice


def value_chooser(
    lattice: Lattice, strike: ArrayLike, *, choice_step: ArrayLike, is_american: ArrayLike = False
) -> Float[Array, "..."]:
    """The right to take either the call or the put at `choice_step`.

    With `is_american` the chosen option may be exercised from then on.
    """
    require_steps(choice_step, lattice.steps)
    strikes, choice, american = lay_out(lattice, strike, choice_step, is_american)

    def adjust(level: ArrayLike, waiting: tuple[Array, Array]) -> tuple[Array, Array]:
        gain, now = nodes_like(lattice, level, strikes) - strikes, jnp.asarray(level, choice.dtype)
        may_exercise = ((american != 0) & (now >= choice)) | (level == lattice.steps)
        call = jnp.where(may_exercise, jnp.maximum(waiting[0], gain), waiting[0])
        put = jnp.where(may_exercise, jnp.maximum(waiting[1], -gain), waiting[1])
        return jnp.where(now == choice, jnp.maximum(call, put), call), put

    nothing = jnp.zeros_like(nodes_like(lattice, 0, strikes))
    return roll_back(lattice, adjust(lattice.steps, (nothing, nothing)), adjust=adjust)[0][0]


def value_compound(
    lattice: Lattice,
    strike: ArrayLike,
    *,
    outer_strike: ArrayLike,
    outer_step: ArrayLike,
    outer_is_call: ArrayLike = True,
    outer_is_american: ArrayLike = False,
    is_call: ArrayLike = True,
    is_american: ArrayLike = False,
) -> Float[Array, "..."]:
    """An option, expiring at `outer_step`, to buy or sell an option for `outer_strike`.

    `strike`, `is_call` and `is_american` describe the inner option, which ends with the lattice.
    """
    require_steps(outer_step, lattice.steps)
    strikes, call, american, fee, expiry, buys, early = lay_out(
        lattice,
        *(strike, is_call, is_american),
        *(outer_strike, outer_step, outer_is_call, outer_is_american),
    )
    exercise = exercise_rule(lattice, lambda price: intrinsic(price, strikes, call), american)

    def adjust(level: Array, waiting: tuple[Array, Array]) -> tuple[Array, Array]:
        inner, now = exercise(level, waiting[0]), jnp.asarray(level, expiry.dtype)
        may_exercise = (now == expiry) | ((early != 0) & (now < expiry))
        return inner, jnp.maximum(
            waiting[1], jnp.where(may_exercise, intrinsic(inner, fee, buys), 0)
        )

    inner = intrinsic(nodes_like(lattice, lattice.steps, strikes), strikes, call)
    final = adjust(jnp.int32(lattice.steps), (inner, jnp.zeros_like(inner)))
    return roll_back(lattice, final, adjust=adjust)[1][0]


def value_forward_start(
    lattice: Lattice,
    *,
    start_step: ArrayLike,
    moneyness: ArrayLike = 1.0,
    is_call: ArrayLike = True,
    is_american: ArrayLike = False,
) -> Float[Array, "..."]:
    """An option whose strike is set at `start_step`, to `moneyness` times the price then.

    Each node of that step has its own option, so a smile's forward volatility is respected.
    """
    require_steps(start_step, lattice.steps)

    def one(tree: Lattice, start: Array, ratio: Array, call: Array, american: Array) -> Array:
        start = start.astype(jnp.int32)
        strikes = ratio * tree.nodes(start)[None]

        def adjust(level: Array, waiting: Array) -> Array:
            paid = intrinsic(tree.nodes(level)[:, None], strikes, call)
            may_exercise = ((american != 0) & (level >= start)) | (level == tree.steps)
            values = jnp.where(may_exercise, jnp.maximum(waiting, paid), waiting)
            return jnp.where(level == start, jnp.diagonal(values)[:, None], values)

        nothing = jnp.zeros((tree.steps + 1,) * 2, strikes.dtype)
        return roll_back(tree, adjust(jnp.int32(tree.steps), nothing), adjust=adjust)[0, 0]

    return for_each(one, lattice, start_step, moneyness, is_call, is_american)
