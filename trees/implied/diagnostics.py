"""What any tree says about the market: prices, density, local volatilities and misfit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from trees.arrays import above, node_index
from trees.black_scholes import payoff_sign
from trees.induction import advance, state_prices
from trees.lattice import Lattice


class Density(NamedTuple):
    """The risk-neutral law of one level. `density` is probability per unit of the underlying."""

    nodes: Float[Array, " nodes"]
    probabilities: Float[Array, " nodes"]
    density: Float[Array, " nodes"]


class Diagnostics(NamedTuple):
    """A tree's health.

    Attributes:
        local_vols: by `[level, node]`, as in `local_volatilities`.
        overrides: nodes that the builder moved or capped to keep out arbitrage.
        arbitrage_nodes: nodes whose forward lies outside their children.
        errors: the tree's price less the market's, for each quote.
        status: the tree's `check()`.
    """

    density: Density
    local_vols: Float[Array, "steps width"]
    overrides: Int[Array, ""]
    arbitrage_nodes: Int[Array, ""]
    errors: Float[Array, " options"]
    status: Int[Array, ""]


def expected_payoffs(
    nodes: Float[Array, " nodes"],
    mass: Float[Array, " nodes"],
    strikes: Float[Array, " options"],
    is_call: Bool[Array, " options"],
) -> Float[Array, " options"]:
    """The sum of `mass` times each option's payoff: its price, if `mass` holds state prices."""
    sign = payoff_sign(is_call, nodes)
    paying = (sign[:, None] * (nodes[None] - strikes[:, None]) > 0).astype(nodes.dtype)
    # As a matrix product, all of a fit's derivatives share one pass over the table.
    sums = jnp.matmul(paying, jnp.stack([mass * nodes, mass], axis=1), precision="highest")
    return jnp.maximum(sign * (sums[:, 0] - strikes * sums[:, 1]), 0)


def risk_neutral_density(tree: Lattice, *, level: int | None = None) -> Density:
    """The distribution of a level (the last, by default), each node spread to its midpoints."""
    level = tree.steps if level is None else level
    if not 1 <= level <= tree.steps:
        raise ValueError(f"level must be from 1 to {tree.steps}, not {level}")
    nodes = tree.nodes(level)[: level + 1]
    prices = state_prices(tree, stop=level)[: level + 1]
    probabilities = prices / prices.sum(axis=0, keepdims=True)
    widths = jnp.abs(jnp.gradient(nodes, axis=0))  # type: ignore[arg-type]
    return Density(nodes, probabilities, probabilities / jnp.where(widths > 0, widths, jnp.inf))


def local_volatilities(tree: Lattice) -> Float[Array, "steps width"]:
    """sqrt(p (1 - p) / dt) ln(up / down) at each `[level, node]` before the last level.

    This is the standard deviation of the next log return, a year. Padding is zero. The result is
    NaN where a child is not positive or the probability is outside [0, 1].
    """

    def one_level(level: Array) -> Array:
        children, up = tree.nodes(level + 1), tree.up_probability(level)
        live = node_index(tree.steps + 1, children.ndim - 1) <= level
        ratio = jnp.where(live, above(children), 1) / jnp.where(live, children, 1)
        return jnp.sqrt(jnp.where(live, up * (1 - up), 1) / tree.dt) * jnp.abs(jnp.log(ratio))

    return jax.lax.map(one_level, jnp.arange(tree.steps, dtype=jnp.int32))


def european_prices(
    tree: Lattice,
    strikes: Float[ArrayLike, " options"],
    *,
    is_call: ArrayLike = True,
    years: ArrayLike | None = None,
) -> Float[Array, " options"]:
    """European options on one tree, all from one pass of forward induction.

    `years` gives each option an expiry of its own, up to the tree's (beyond it the price is NaN).
    Between two levels the price is interpolated in time.
    """
    root = tree.nodes(0)
    strikes, is_call = jnp.broadcast_arrays(
        jnp.atleast_1d(jnp.asarray(strikes, root.dtype)), jnp.atleast_1d(jnp.asarray(is_call))
    )
    if years is None:
        return expected_payoffs(tree.nodes(tree.steps), state_prices(tree), strikes, is_call)
    position = jnp.broadcast_to(jnp.asarray(years, root.dtype) / tree.dt, strikes.shape)
    before = jnp.clip(jnp.floor(position), 0, tree.steps - 1)
    levels = before.astype(jnp.int32)[:, None] + node_index(2)[None]
    sign = payoff_sign(is_call, root)[:, None, None]
    nodes = jax.vmap(jax.vmap(tree.nodes))(levels)
    mass = _state_prices_at(tree, levels.ravel()).reshape(nodes.shape)
    ends = (mass * jnp.maximum(sign * (nodes - strikes[:, None, None]), 0)).sum(axis=2)
    prices = ends[:, 0] + (position - before) * (ends[:, 1] - ends[:, 0])
    return jnp.where((position >= 0) & (position <= tree.steps * (1 + 1e-6)), prices, jnp.nan)


def _state_prices_at(tree: Lattice, levels: Int[Array, " wanted"]) -> Float[Array, "wanted width"]:
    """State prices of a few levels, without holding those of all the others."""
    count = len(levels)
    slots = jnp.full(tree.steps + 1, count, jnp.int32).at[levels].min(node_index(count))
    today = state_prices(tree, stop=0)

    def forward(level: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        prices = advance(carry[0], tree.up_probability(level), tree.discount(level))
        return prices, carry[1].at[slots[level + 1]].set(prices)

    kept = jnp.zeros((count + 1, len(today)), today.dtype).at[slots[0]].set(today)
    return jax.lax.fori_loop(0, tree.steps, forward, (today, kept))[1][slots[levels]]


def arbitrage_nodes(tree: Lattice) -> Bool[Array, "steps width"]:
    """Marks each `[level, node]` whose one-step forward lies outside its two children.

    A tree with martingale probabilities has none. Li's and Tsai's fix the probability at 1/2
    instead. A step's carry is read from the tree's own mean, so no dividend yield is needed.
    """
    index = node_index(tree.steps + 1)

    def one_level(mass: Array, level: Array) -> tuple[Array, Array]:
        nodes, children = tree.nodes(level), tree.nodes(level + 1)
        later = advance(mass, tree.up_probability(level), jnp.ones((), mass.dtype))
        forward = nodes * ((later * children).sum() / (mass * nodes).sum())
        slack = 64 * jnp.finfo(forward.dtype).eps * jnp.abs(forward)
        between = (children <= forward + slack) & (forward - slack <= above(children))
        return later, (index <= level) & ~between

    return jax.lax.scan(one_level, state_prices(tree, stop=0), index[:-1])[1]


def diagnose(
    tree: Lattice,
    strikes: Float[ArrayLike, " options"] = (),  # type: ignore[assignment]
    prices: Float[ArrayLike, " options"] = (),  # type: ignore[assignment]
    *,
    is_call: ArrayLike = True,
    years: ArrayLike | None = None,
) -> Diagnostics:
    """Any tree's density, local volatilities, overridden nodes and errors on European quotes.

    A call struck at 0 and priced at the spot tests whether the tree reprices the spot.
    """
    model = european_prices(tree, strikes, is_call=is_call, years=years)
    faulty = arbitrage_nodes(tree).sum(dtype=jnp.int32)
    return Diagnostics(
        risk_neutral_density(tree),
        local_volatilities(tree),
        getattr(tree, "overrides", jnp.int32(0)),
        faulty,
        model - jnp.asarray(prices, model.dtype),
        tree.check(),
    )
