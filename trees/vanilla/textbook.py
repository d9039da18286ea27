"""Calls and puts on the named trees, exactly as published."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from trees.arrays import as_floats, broadcast_floats, node_index
from trees.black_scholes import black, payoff_sign
from trees.induction import roll_back
from trees.vanilla.binomial import binomial_weights
from trees.vanilla.constant import ConstantLattice, require_steps
from trees.vanilla.dividends import Dividends
from trees.vanilla.named import TREE_NAMES, named_lattice, steps_taken

METHODS = (*TREE_NAMES, "bbs", "bbsr")


def tree_price(
    spot: ArrayLike,
    strike: ArrayLike,
    years: ArrayLike,
    rate: ArrayLike,
    vol: ArrayLike,
    *,
    steps: int,
    tree: str = "crr",
    dividend_yield: ArrayLike = 0.0,
    is_call: ArrayLike = True,
    is_american: ArrayLike = False,
    dividends: Dividends | None = None,
) -> Float[Array, "..."]:
    """The price on a named tree, by backward induction. NaN where the tree fails its `check`.

    `tree` is `crr`, `jarrow-rudd`, `tian` or `leisen-reimer`; or, after Broadie and Detemple
    (1996), `bbs` (CRR with a Black-Scholes last step) or `bbsr` (`bbs` with Richardson
    extrapolation from half the steps).

    Derivatives are the tree's own, so the second in spot is zero or misses the exercise boundary.
    For Greeks use `option_price`.

    >>> put = tree_price(100.0, 100.0, 1.0, 0.1, 0.15, steps=10, is_call=False, is_american=True)
    >>> round(float(put), 4)
    3.0762
    """
    spot, strike, years, rate, vol, dividend_yield, call, american = broadcast_floats(
        spot, strike, years, rate, vol, dividend_yield, is_call, is_american
    )
    sign = 2 * call - 1

    def price(count: int) -> Array:
        lattice = named_lattice(
            lattice_name(tree), spot, strike, years, rate, vol, count, dividend_yield, dividends
        )

        def payoff(level: ArrayLike) -> Array:
            return jnp.maximum(sign[None] * (lattice.nodes(level) - strike[None]), 0)

        def exercise(level: ArrayLike, held: Array) -> Array:
            return jnp.where(american[None] > 0, jnp.maximum(held, payoff(level)), held)

        start, values = count, payoff(count)
        if tree not in TREE_NAMES:
            final, p = lattice.nodes(count), lattice.up_probability(count - 1)
            forward = final * (1 + p * jnp.expm1(2 * lattice.moves.log_up)[None])
            held = black(forward, strike[None], lattice.moves.log_up[None], is_call=call[None])
            start, values = count - 1, exercise(count - 1, lattice.discount(count - 1) * held)
        value = roll_back(lattice, values, adjust=exercise, start=start)[0]
        return jnp.where(lattice.check() == 0, value, jnp.nan)

    value = sum(weight * price(count) for count, weight in blend(tree, steps))
    # Extrapolation can overshoot the bounds that each tree keeps.
    floor = jnp.maximum(american * sign * (spot - strike), 0)
    return jnp.where(value < floor, floor, value)


def lattice_name(method: str) -> str:
    """The tree that a method is built on."""
    if method not in METHODS:
        raise ValueError(f"tree must be one of {', '.join(METHODS)}, not {method!r}")
    return method if method in TREE_NAMES else "crr"


def blend(method: str, steps: int) -> tuple[tuple[int, float], ...]:
    """The step counts that a method prices at, and the weight of each price."""
    if method != "bbsr":
        return ((steps_taken(lattice_name(method), steps), 1.0),)
    require_steps(steps, 2)
    half = steps // 2
    return (steps, steps / (steps - half)), (half, -half / (steps - half))


def binomial_formula(
    lattice: ConstantLattice, strike: ArrayLike, *, is_call: ArrayLike = True
) -> Float[Array, "..."]:
    """The European price in closed form (Cox, Ross and Rubinstein, 1979), on any constant tree.

    A call is S Phi(a; N, p') - K R^-N Phi(a; N, p), with a the first node in the money and p' the
    up probability when the stock is the numeraire. The terms broadcast to the lattice's batch.

    >>> tree = ConstantLattice.from_factors(80.0, 1.5, 0.5, 1.1, steps=3)
    >>> round(float(binomial_formula(tree, 80.0)), 2)
    34.08
    """
    strike, dt = as_floats(strike, lattice.dt)
    strike, sign = (jnp.broadcast_to(x, dt.shape) for x in (strike, payoff_sign(is_call, dt)))
    steps, (log_up, log_down, p) = lattice.steps, lattice.moves
    wins = node_index(steps + 1, dt.ndim).astype(dt.dtype)
    log_gain = wins * log_up[None] + (steps - wins) * log_down[None]
    start = lattice.bottom[steps] * jnp.exp(-steps * log_down)
    in_the_money = sign[None] * (start[None] * jnp.exp(log_gain) - strike[None]) > 0
    growth = p * jnp.exp(log_up) + (1 - p) * jnp.exp(log_down)

    def chance(probability: Array) -> Array:
        return jnp.sum(jnp.where(in_the_money, binomial_weights(steps, probability), 0), axis=0)

    stock = start * growth**steps * chance(p * jnp.exp(log_up) / growth)
    return sign * lattice.step_discount**steps * (stock - strike * chance(p))
