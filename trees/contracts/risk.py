"""Real-world risk and return over one step (van der Hoek and Elliott, 2.2)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from trees.arrays import broadcast_floats


class RiskReturn(NamedTuple):
    """An asset's return over one step. `spread` is the up return less the down return."""

    up: Float[Array, "..."]
    down: Float[Array, "..."]
    spread: Float[Array, "..."]
    expected: Float[Array, "..."]
    excess: Float[Array, "..."]
    deviation: Float[Array, "..."]

    @property
    def price_of_risk(self) -> Float[Array, "..."]:
        """|q - p| / sqrt(q (1 - q)), the same for every fairly priced risky asset on the step."""
        return jnp.abs(self.excess) / self.deviation

    def beta(self, benchmark: "RiskReturn") -> Float[Array, "..."]:
        """Covariance with the benchmark over its variance. For an option, its elasticity."""
        return self.spread / benchmark.spread

    def covariance(self, other: "RiskReturn") -> Float[Array, "..."]:
        """q (1 - q) times the two spreads: on one step all returns are perfectly correlated."""
        return jnp.sign(self.spread * other.spread) * self.deviation * other.deviation


def risk_and_return(
    price: ArrayLike,
    up: ArrayLike,
    down: ArrayLike,
    gross_rate: ArrayLike,
    *,
    real_probability: ArrayLike,
) -> RiskReturn:
    """The return on an asset that costs `price` and ends at `up`, with probability q, or `down`.

    >>> stock = risk_and_return(80.0, 120.0, 40.0, 1.1, real_probability=0.7)
    >>> call = risk_and_return(240 / 11, 40.0, 0.0, 1.1, real_probability=0.7)
    >>> round(float(stock.excess), 3), round(float(call.beta(stock)), 3)
    (0.1, 1.833)
    """
    price, up, down, growth, chance = broadcast_floats(
        price, up, down, gross_rate, real_probability
    )
    rise, fall = up / price - 1, down / price - 1
    expected, spread = fall + chance * (rise - fall), rise - fall
    deviation = jnp.abs(spread) * jnp.sqrt(chance * (1 - chance))
    return RiskReturn(rise, fall, spread, expected, expected + 1 - growth, deviation)


def capm_value(
    up: ArrayLike, down: ArrayLike, gross_rate: ArrayLike, *, benchmark: RiskReturn
) -> Float[Array, "..."]:
    """The X0 that solves X0 = E[X] / (R + beta excess), with beta and excess from `benchmark`.

    The real probability cancels, which leaves the risk-neutral price.
    """
    up, down, growth, spread, fall = broadcast_floats(
        up, down, gross_rate, benchmark.spread, benchmark.down
    )
    return (down + (growth - 1 - fall) / spread * (up - down)) / growth
