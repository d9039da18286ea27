"""The exact path tree: one state for each of the 2^n ways to reach step n."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from trees.contracts.terms import Schedule, for_each, step_mask, triangles
from trees.lattice import Lattice

MAX_PATH_STEPS = 20


def roll_back_paths(
    tree: Lattice, payoff: Callable[[Array], Array], may_exercise: Array
) -> Float[Array, ""]:
    """The value on one tree. State k has the children 2k (down) and 2k + 1 (up)."""
    if tree.steps > MAX_PATH_STEPS:
        raise ValueError(
            f"a path tree of {tree.steps} steps has 2^{tree.steps} paths; the limit is "
            f"{MAX_PATH_STEPS} steps, beyond which value_asian and value_lookback still work"
        )
    stored, steps = triangles(tree), tree.steps
    level = jnp.arange(steps + 1, dtype=jnp.int32)[:, None]
    nodes = jnp.bitwise_count(jnp.arange(2**steps, dtype=jnp.int32)[None] >> (steps - level))
    nodes = nodes.astype(jnp.int32)
    prices = stored.node_values[level, nodes]
    values = payoff(prices).astype(prices.dtype)
    for step in reversed(range(steps)):
        stride = 2 ** (steps - step)
        node = nodes[step, ::stride]
        up, discount = stored.up_probabilities[step, node], stored.discounts[step, node]
        values = discount * (up * values[1::2] + (1 - up) * values[::2])
        paid = payoff(prices[: step + 1, ::stride]).astype(prices.dtype)
        values = jnp.where(may_exercise[step], jnp.maximum(values, paid), values)
    return values[0]


def value_path_claim(
    lattice: Lattice,
    payoff: Callable[[Float[Array, "level paths"]], Float[Array, " paths"]],
    *,
    is_american: ArrayLike = False,
    exercise_steps: Schedule | None = None,
) -> Float[Array, "..."]:
    """The exact value of any function of the path, on a lattice of up to 20 steps.

    `payoff` gets the prices from today to the step of exercise, one column for each path.

    >>> from trees import crr_lattice
    >>> tree = crr_lattice(100.0, 1.0, 0.05, 0.2, steps=4)
    >>> round(float(value_path_claim(tree, lambda path: path.max(axis=0) - path[-1])), 3)
    9.659
    """
    scheduled = step_mask(exercise_steps, lattice.steps, default=False)

    def one(tree: Lattice, american: Array) -> Array:
        return roll_back_paths(tree, payoff, scheduled | (american != 0))

    return for_each(one, lattice, is_american)
