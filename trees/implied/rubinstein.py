"""Trees built backward from a terminal distribution: Rubinstein (1994) and Jackwerth (1997)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from trees.arrays import above, as_floats, node_index
from trees.lattice import StoredLattice


def rubinstein_tree(
    nodes: Float[ArrayLike, " width"],
    probabilities: Float[ArrayLike, " width"],
    years: ArrayLike,
    rate: ArrayLike,
    *,
    dividend_yield: ArrayLike = 0.0,
    weights: Float[ArrayLike, " kinks"] | None = None,
) -> StoredLattice:
    """The tree that ends on rising `nodes` with risk-neutral `probabilities`.

    With W the share of a node's probability that arrives from below,

        Q(n, j) = W((j+1)/(n+1)) Q(n+1, j+1) + (1 - W(j/(n+1))) Q(n+1, j),

    the first term over Q(n, j) is the up probability, and a node is the mean of its children less
    a step's carry. W(x) = x makes all paths to a node equally likely, which is Rubinstein's tree.
    A negative probability or weight is kept, so that `check()` reports it.

    Args:
        weights: Jackwerth's W at evenly spaced points strictly inside (0, 1). It is linear between
            them, with W(0) = 0 and W(1) = 1. It changes the paths, never the terminal prices.

    >>> tree = rubinstein_tree([78.27, 92.16, 108.51, 127.76], [0.1, 0.4, 0.3, 0.2], 3.0, 0.009192)
    >>> round(float(tree.nodes(0)[0]), 2), round(float(tree.up_probability(0)[0]), 4)
    (100.0, 0.5333)
    """
    nodes, probabilities, years, rate, dividend_yield = as_floats(
        nodes, probabilities, years, rate, dividend_yield
    )
    if nodes.ndim != 1 or nodes.shape != probabilities.shape or len(nodes) < 2:
        raise ValueError(
            "nodes and probabilities must be vectors of one length, at least 2, not of shapes "
            f"{nodes.shape} and {probabilities.shape}; use jax.vmap for a batch"
        )
    steps, dtype = len(nodes) - 1, nodes.dtype
    dt = years / steps
    growth = jnp.exp((rate - dividend_yield) * dt)
    index = node_index(steps + 1)
    # An empty node gets a mass too small to move a price, and large enough to divide by twice.
    least = jnp.finfo(dtype).tiny ** 0.4

    def from_below(position: Array) -> Array:
        if weights is None:
            return position
        values = jnp.concatenate(
            [jnp.zeros(1, dtype), jnp.asarray(weights, dtype), jnp.ones(1, dtype)]
        )
        return jnp.interp(position, jnp.linspace(0, 1, len(values), dtype=dtype), values)

    def back(later: tuple[Array, Array], level: Array) -> tuple[tuple[Array, Array], tuple]:
        children, mass = later
        share = from_below(jnp.minimum(index, level + 1).astype(dtype) / (level + 1).astype(dtype))
        rising, falling = above(share * mass) + least, (1 - share) * mass + least
        live = index <= level
        up = jnp.where(live, rising / (rising + falling), 0.5)
        # A negative mass can hide in a ratio of two negatives.
        up = jnp.where(live & (rising < 0) & (falling < 0), -up, up)
        parents = (children + up * (above(children) - children)) / growth
        return (parents, jnp.where(live, rising + falling, 0)), (parents, up)

    levels = jnp.arange(steps, dtype=jnp.int32)
    _, (earlier, up) = jax.lax.scan(back, (nodes, probabilities), levels, reverse=True)
    discounts = jnp.full((steps, 1), jnp.exp(-rate * dt))
    return StoredLattice(jnp.concatenate([earlier, nodes[None]]), up, discounts, dt)
