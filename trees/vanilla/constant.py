"""The lattice whose moves, probability and discount are the same at every node."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from trees.arrays import broadcast_floats, node_index
from trees.lattice import Lattice
from trees.status import Status, first_failure
from trees.vanilla.dividends import Dividends


class Moves(NamedTuple):
    """One step of a constant tree: the logs of its two moves, and the chance of the first."""

    log_up: Float[Array, "*batch"]
    log_down: Float[Array, "*batch"]
    probability: Float[Array, "*batch"]

    @classmethod
    def risk_neutral(cls, log_up: Array, log_down: Array, log_growth: Array) -> "Moves":
        """With p = (R - d) / (u - d). Equal moves that miss R get a p outside [0, 1]."""
        gap, shortfall = jnp.expm1(log_up - log_down), jnp.expm1(log_growth - log_down)
        flat = gap == 0
        ratio = shortfall / jnp.where(flat, 1, gap)
        return cls(log_up, log_down, jnp.where(flat, 0.5 + jnp.sign(shortfall), ratio))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ConstantLattice(Lattice):
    """S(n, j) = base[n] u^j d^(n-j) + escrow[n]. It computes a level when asked.

    Build one with `crr_lattice` and its siblings, or with `from_factors`.
    """

    moves: Moves
    step_discount: Float[Array, "*batch"]
    dt: Float[Array, "*batch"]
    bottom: Float[Array, "steps+1 *batch"]  # the lowest node of each level, less its escrow
    escrow: Float[Array, "steps+1 *batch"] | None
    root_ratio: Float[Array, "width *batch"]  # (u/d)^(j/2), which overflows later than its square
    steps: int = field(metadata={"static": True})

    def nodes(self, level: ArrayLike) -> Float[Array, "width *batch"]:
        ratio = jnp.where(node_index(self.steps + 1, self.dt.ndim) <= level, self.root_ratio, 1)
        lognormal = self.bottom[level][None] * ratio * ratio
        return lognormal if self.escrow is None else lognormal + self.escrow[level][None]

    def up_probability(self, level: ArrayLike) -> Float[Array, "1 *batch"]:
        return self.moves.probability[None]

    def discount(self, level: ArrayLike) -> Float[Array, "1 *batch"]:
        return self.step_discount[None]

    def check(self) -> Int[Array, "*batch"]:
        """`Status.OK`, unless the tree is unusable. Cash dividends may not outweigh the spot."""
        probability = self.moves.probability
        return first_failure(
            (self.bottom[0] < 0, Status.INVALID_INPUT),
            (~jnp.isfinite(self.nodes(self.steps)).all(axis=0), Status.NOT_FINITE),
            (~((probability >= 0) & (probability <= 1)), Status.BAD_PROBABILITY),
        )

    @classmethod
    def from_moves(
        cls,
        spot: Array,
        moves: Moves,
        *,
        dt: Array,
        rate: Array,
        drift: Array,
        steps: int,
        dividends: Dividends | None = None,
    ) -> "ConstantLattice":
        """The tree that repeats `moves`. The arrays share one shape and dtype."""
        require_steps(steps)
        count = node_index(steps + 1, spot.ndim).astype(spot.dtype)
        base, escrow = spot[None], None
        if dividends is not None:
            adjust = jax.vmap(lambda time: dividends.adjustment(time, steps * dt, drift))
            retained, escrow = adjust(count * dt[None])
            base = (base - escrow[:1]) * retained
        bottom = base * jnp.exp(count * moves.log_down[None])
        root_ratio = jnp.exp(count * (moves.log_up - moves.log_down)[None] / 2)
        return cls(moves, jnp.exp(-rate * dt), dt, bottom, escrow, root_ratio, steps)

    @classmethod
    def from_factors(
        cls,
        spot: ArrayLike,
        up: ArrayLike,
        down: ArrayLike,
        gross_rate: ArrayLike,
        *,
        steps: int,
        foreign_gross_rate: ArrayLike = 1.0,
        dividends: Dividends | None = None,
        dt: ArrayLike = 1.0,
    ) -> "ConstantLattice":
        """The tree with one-step factors u, d and R, and p = (R / Rf - d) / (u - d).

        >>> tree = ConstantLattice.from_factors(80.0, 1.5, 0.5, 1.1, steps=3)
        >>> [round(float(node)) for node in tree.nodes(3)]
        [10, 30, 90, 270]
        """
        spot, up, down, gross_rate, foreign, dt = broadcast_floats(
            spot, up, down, gross_rate, foreign_gross_rate, dt
        )
        log_growth = jnp.log(gross_rate / foreign)
        return cls.from_moves(
            spot,
            Moves.risk_neutral(jnp.log(up), jnp.log(down), log_growth),
            dt=dt,
            rate=jnp.log(gross_rate) / dt,
            drift=log_growth / dt,
            steps=steps,
            dividends=dividends,
        )


def require_steps(steps: int, least: int = 1) -> None:
    """Refuse a step count that no tree can have."""
    if steps < least:
        raise ValueError(f"steps must be at least {least}, not {steps}")
