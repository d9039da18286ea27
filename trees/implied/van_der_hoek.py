"""Van der Hoek's terminal distribution, written down from call prices with no optimisation."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from trees.arrays import as_floats, node_index
from trees.implied.arbitrage import Arbitrage, find_arbitrage
from trees.implied.rubinstein import rubinstein_tree
from trees.lattice import StoredLattice
from trees.status import Status, first_failure


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class QuotedTree(StoredLattice):
    """A lattice that is sound only if the quotes behind it are."""

    arbitrage: Arbitrage

    def check(self) -> Int[Array, ""]:
        status = super().check()
        return first_failure(
            ((self.arbitrage.profit > 0).any(), Status.ARBITRAGE), (status != Status.OK, status)
        )


def van_der_hoek_distribution(
    forward: Array,
    strikes: Float[Array, " strikes"],
    calls: Float[Array, " strikes"],
    count: ArrayLike | None = None,
) -> tuple[Float[Array, " strikes"], Float[Array, " strikes"]]:
    """Nodes and probabilities that reprice undiscounted `calls`, at the first `count` strikes.

    Each inner strike is a node, with the price of the butterfly around it as its probability. The
    two end nodes take the rest of the mass, placed to reprice the forward and the last call.
    """
    index = node_index(len(strikes))
    last = (len(strikes) if count is None else jnp.asarray(count)) - 1
    inner = index[:-1] < last
    # The chance of ending above each gap between strikes.
    beyond = jnp.where(inner, -jnp.diff(calls) / jnp.where(inner, jnp.diff(strikes), 1), 0)
    one = jnp.ones(1, strikes.dtype)
    probabilities = -jnp.diff(jnp.concatenate([one, beyond, 0 * one]))
    # Rounding leaves a little negative mass where the calls lie on a line.
    narrowest = jnp.min(jnp.where(inner, jnp.diff(strikes), jnp.inf))
    noise = 4 * jnp.finfo(strikes.dtype).eps ** 0.75 * forward / narrowest
    probabilities = jnp.where((-noise < probabilities) & (probabilities < 0), 0, probabilities)

    def distance(option: Array, mass: Array) -> Array:
        return jnp.where(mass > 0, jnp.maximum(option, 0) / jnp.where(mass > 0, mass, 1), 0)

    lowest = strikes[0] - distance(calls[0] - forward + strikes[0], probabilities[0])
    highest = strikes[last] + distance(calls[last], probabilities[last])
    nodes = jnp.where(index == 0, lowest, jnp.where(index >= last, highest, strikes))
    return nodes, probabilities


def van_der_hoek_tree(
    spot: ArrayLike,
    strikes: Float[ArrayLike, " strikes"],
    years: ArrayLike,
    rate: ArrayLike,
    calls: Float[ArrayLike, " strikes"],
    *,
    dividend_yield: ArrayLike = 0.0,
    weights: Float[ArrayLike, " kinks"] | None = None,
) -> QuotedTree:
    """The tree of m - 1 steps that reprices calls at m rising strikes, evenly spaced or not.

    From van der Hoek and Elliott (2006), equations 12.24-30 and E.7-13. If the calls allow
    arbitrage, `check()` fails and `tree.arbitrage.describe()` names the strikes;
    `calibrate.implied.fit_arbitrage_free` repairs them.
    `weights` is Jackwerth's function, as in `rubinstein_tree`.

    >>> tree = van_der_hoek_tree(20.14, [18, 19, 20, 21], 1.0, 0.004291, [2.27, 1.35, 0.63, 0.22])
    >>> [round(float(node), 2) for node in tree.nodes(3)]
    [17.3, 19.0, 20.0, 21.54]
    """
    spot, strikes, years, rate, calls, dividend_yield = as_floats(
        spot, strikes, years, rate, calls, dividend_yield
    )
    forward = spot * jnp.exp((rate - dividend_yield) * years)
    terminal = van_der_hoek_distribution(forward, strikes, calls * jnp.exp(rate * years))
    tree = rubinstein_tree(*terminal, years, rate, dividend_yield=dividend_yield, weights=weights)
    found = find_arbitrage(spot, strikes, years, rate, calls, dividend_yield=dividend_yield)
    # Strikes out of order would pass for a tree.
    nodes = jnp.where((jnp.diff(strikes) > 0).all(), tree.node_values, jnp.nan)
    return QuotedTree(nodes, tree.up_probabilities, tree.discounts, tree.dt, found)
