"""Li's constant-probability implied tree, from chapter 4 of Tsai (2008)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from scipy.special import gammaln

from trees.arrays import above, as_floats, below, node_index
from trees.implied.tsai import EvenOddsTree
from trees.smiles import Smile


def li_tree(
    spot: ArrayLike,
    years: ArrayLike,
    rate: ArrayLike,
    smile: Smile,
    *,
    steps: int,
    dividend_yield: ArrayLike = 0.0,
) -> EvenOddsTree:
    """Equations 4.8 to 4.12: probability 1/2, and nodes solved from the outside in.

    An option struck at each forward of the previous level must match its price on a "mirror" tree,
    whose one volatility is the smile's at that strike. The mirror moves by exp(carry dt) +- vol
    sqrt(dt), where the thesis has 1 + r dt, so that every level reprices the spot.

    Steep skews push nodes out of order and prices diverge. `check()` then fails, and
    `arbitrage_nodes` finds the nodes. The work grows with the cube of `steps`.
    """
    if steps < 1:
        raise ValueError(f"steps must be at least 1, not {steps}")
    spot, years, rate, dividend_yield = as_floats(spot, years, rate, dividend_yield)
    dt, dtype, index = years / steps, spot.dtype, node_index(steps + 1)
    growth = jnp.exp((rate - dividend_yield) * dt)
    largest_exponent = 0.45 * math.log(jnp.finfo(dtype).max)

    def bounded_exp(exponent: Array) -> Array:
        return jnp.exp(jnp.minimum(exponent, largest_exponent))

    def grow(parents: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        level, log_paths = row
        n, ups = level.astype(dtype), jnp.minimum(index, level).astype(dtype)
        upper = 2 * index > level
        side = jnp.where(upper, 1, -jnp.ones_like(parents))
        strikes = growth * jnp.where(upper, below(parents), parents)
        vols = smile(strikes, jnp.full_like(strikes, n * dt)).astype(dtype)
        jumps = jnp.clip(jnp.maximum(vols, 0.01) * jnp.sqrt(dt), max=0.99 * growth)[:, None]
        mirror = spot * bounded_exp(
            ups[None] * jnp.log(growth + jumps) + (n - ups[None]) * jnp.log(growth - jumps)
        )
        # Row k holds C(n, j) / C(n, k): state prices relative to node k's, which never underflow.
        shares = jnp.where(
            index[None] <= level, bounded_exp(log_paths[None] - log_paths[:, None]), 0
        )
        payoffs = jnp.maximum(side[:, None] * (mirror - strikes[:, None]), 0)
        outward = jnp.where(
            upper[:, None], index[None] >= index[:, None], index[None] <= index[:, None]
        )
        tail = strikes * jnp.where(outward, shares, 0).sum(axis=1)
        tail += side * (shares * payoffs).sum(axis=1)
        # `tail` sums the nodes from k outward, so a node is the difference of two such sums.
        further = jnp.where(
            upper, above(tail) * (n - ups) / (ups + 1), below(tail) * ups / (n - ups + 1)
        )
        children = (tail - further)[jnp.minimum(index, level)]
        return children, children

    level, node = np.indices((steps + 1, steps + 1))
    node = np.minimum(node, level)
    log_paths = gammaln(level + 1) - gammaln(node + 1) - gammaln(level - node + 1)
    root = jnp.full(steps + 1, spot)
    _, levels = jax.lax.scan(grow, root, (index[1:], jnp.asarray(log_paths[1:], dtype)))
    return EvenOddsTree.on(root, levels, rate, dt)
