"""Tsai's (2008) constant-probability tree, and the thesis's test surfaces."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from trees.arrays import as_floats, below, broadcast_floats, node_index
from trees.implied.diagnostics import arbitrage_nodes
from trees.lattice import StoredLattice
from trees.smiles import Smile
from trees.status import Status, first_failure


class TanhVol(NamedTuple):
    """vol = c + a (1 - tanh(b (price / centre - 1))), Tsai's equation 4.13.

    With `mirrored` equal to 1, b changes sign below the centre.
    """

    a: ArrayLike
    b: ArrayLike
    c: ArrayLike
    centre: ArrayLike = 100.0
    mirrored: ArrayLike = 0.0

    def __call__(self, price: ArrayLike, years: ArrayLike = 0.0) -> Float[Array, "..."]:
        a, b, c, centre, mirrored, price = broadcast_floats(*self, price)
        distance = price / centre - 1
        return c + a * (1 - jnp.tanh(b * jnp.where(mirrored != 0, jnp.abs(distance), distance)))


TSAI_SCENARIOS = {
    1: TanhVol(0.0, 0.0, 0.25),
    2: TanhVol(0.1, -3.0, 0.1),
    3: TanhVol(0.6, -3.0, 0.1),
    4: TanhVol(0.1, 3.0, 0.1),
    5: TanhVol(0.6, 3.0, 0.1),
    6: TanhVol(0.1, 3.0, 0.1, mirrored=1.0),
    7: TanhVol(0.6, 3.0, 0.1, mirrored=1.0),
}
"""The thesis's Table 5.1, for a spot and strike of 100, a rate of 20% and half a year."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EvenOddsTree(StoredLattice):
    """A lattice whose every probability is 1/2, whatever its nodes."""

    @classmethod
    def on(cls, root: Array, levels: Array, rate: Array, dt: Array) -> "EvenOddsTree":
        each_step = jnp.ones((len(levels), 1), root.dtype)
        nodes = jnp.concatenate([root[None], levels])
        return cls(nodes, each_step / 2, each_step * jnp.exp(-rate * dt), dt)

    def check(self) -> Int[Array, ""]:
        """Also `BAD_PROBABILITY` if no probability at all could give some node its forward."""
        status = super().check()
        return first_failure(
            (status != Status.OK, status), (arbitrage_nodes(self).any(), Status.BAD_PROBABILITY)
        )


def tsai_tree(
    spot: ArrayLike,
    years: ArrayLike,
    rate: ArrayLike,
    local_vol: Smile,
    *,
    steps: int,
    dividend_yield: ArrayLike = 0.0,
) -> EvenOddsTree:
    """Tsai's equation 5.15, as published. Prefer `local_vol_tree`.

    Each node moves to S (1 + carry dt +- vol(S, t) sqrt(dt)), and the two moves that should meet
    are averaged. That averaging is not a martingale: the tree converges, but it reprices neither
    the spot nor the diffusion's options unless the volatility is flat.

    >>> from trees.implied.diagnostics import european_prices
    >>> tree = tsai_tree(100.0, 0.5, 0.2, TSAI_SCENARIOS[3], steps=50)
    >>> round(float(european_prices(tree, 100.0)[0]), 2)
    26.65
    """
    if steps < 1:
        raise ValueError(f"steps must be at least 1, not {steps}")
    spot, years, rate, dividend_yield = as_floats(spot, years, rate, dividend_yield)
    dt, index = years / steps, node_index(steps + 1)
    drift = 1 + (rate - dividend_yield) * dt

    def grow(nodes: Array, level: Array) -> tuple[Array, Array]:
        time = jnp.full_like(nodes, level.astype(dt.dtype) * dt)
        jump = local_vol(nodes, time).astype(nodes.dtype) * jnp.sqrt(dt)
        from_below, from_above = below(nodes * (drift + jump)), nodes * (drift - jump)
        inner = jnp.where(index == 0, from_above, (from_below + from_above) / 2)
        children = jnp.where(index > level, from_below[level + 1], inner)
        return children, children

    root = jnp.full(steps + 1, spot)
    _, levels = jax.lax.scan(grow, root, jnp.arange(steps, dtype=jnp.int32))
    return EvenOddsTree.on(root, levels, rate, dt)
