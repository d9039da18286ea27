"""A project with options to defer, abandon, expand, contract, shut down and default.

The lattice holds V, the value of the project without options or costs. Its probabilities treat V
as traded, so claims on it discount at the interest rate, never at the cost of capital. An
`Investor` replaces that assumption by indifference pricing.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from trees.arrays import above, broadcast_floats, node_index
from trees.contracts.terms import Schedule, at_least, lay_out, nodes_like, step_mask
from trees.induction import discounted_mean, roll_back
from trees.lattice import Lattice
from trees.real_options.investor import Investor, bid_step
from trees.vanilla.constant import ConstantLattice


class Decision(IntEnum):
    """What the owner of a running project does at a node. The numbers never change."""

    CONTINUE = 0
    ABANDON = 1
    EXPAND = 2
    CONTRACT = 3
    SHUT_DOWN = 4
    DEFAULT = 5


class Abandon(NamedTuple):
    """Sell up for `salvage`, and owe nothing more. A guarantee is the same thing."""

    salvage: ArrayLike
    steps: Schedule | None = None


class Expand(NamedTuple):
    """Pay `cost` to make the project larger by the share `growth`."""

    growth: ArrayLike
    cost: ArrayLike
    steps: Schedule | None = None


class Contract(NamedTuple):
    """Keep only the share `kept` of the project, for `proceeds` or an outlay saved."""

    kept: ArrayLike
    proceeds: ArrayLike
    steps: Schedule | None = None


class Operate(NamedTuple):
    """Pay `fixed` and `variable` costs, or shut down for a period.

    Shutting down saves the variable cost and loses the period's revenue, `revenue_share` of V.
    """

    fixed: ArrayLike
    variable: ArrayLike
    revenue_share: ArrayLike
    steps: Schedule | None = None


class Instalment(NamedTuple):
    """Pay `cost`, or default and lose the project."""

    cost: ArrayLike
    steps: Schedule | None = None


class Defer(NamedTuple):
    """Start the project for `cost` at any one of `steps`, or never. Today is allowed by default."""

    cost: ArrayLike
    steps: Schedule | None = None


Flexibility = Abandon | Expand | Contract | Operate | Instalment | Defer


class ProjectValue(NamedTuple):
    """A project's value with and without its options, and the best policy.

    Attributes:
        rigid: the value if it starts today, pays every cost and uses no option.
        values: of the running project at each node. Its first entry omits a `Defer` cost.
        decisions: the `Decision` at each node, if the project is still running and flexible there.
        starts: the nodes at which a project not yet begun is started.
        underlying: V at each node.
    """

    value: Float[Array, "*batch"]
    rigid: Float[Array, "*batch"]
    values: Float[Array, "steps+1 width *batch"]
    decisions: Int[Array, "steps+1 width *batch"]
    starts: Bool[Array, "steps+1 width *batch"]
    underlying: Float[Array, "steps+1 width *batch"]

    @property
    def option_value(self) -> Float[Array, "*batch"]:
        """What the options add, taken together."""
        return self.value - self.rigid


class _Node(NamedTuple):
    running: Array
    waiting: Array
    committed: Array  # the costs from here on, if all are paid
    decision: Array
    starts: Array


def project_lattice(
    up: ArrayLike,
    down: ArrayLike,
    *,
    real_probability: ArrayLike,
    required_return: ArrayLike,
    gross_rate: ArrayLike,
) -> ConstantLattice:
    """The one-period tree of a project that ends at `up` or `down`, both positive.

    Its value today is the real mean over 1 + `required_return`, which fixes the risk-neutral
    probability.
    """
    up, down, chance, required = broadcast_floats(up, down, real_probability, required_return)
    value = (down + chance * (up - down)) / (1 + required)
    return ConstantLattice.from_factors(value, up / value, down / value, gross_rate, steps=1)


def value_project(
    lattice: Lattice, *options: Flexibility, investor: Investor | None = None
) -> ProjectValue:
    """Value a project with any mix of options, on one tree.

    Each option applies at its `steps`: by default all but today, and all for `Defer`. Abandoning,
    expanding or contracting ends the other options. After the last two, every remaining cost is
    due. Whatever V pays out, such as a lattice's dividend yield, goes to the owner.

    >>> market = {"real_probability": 0.5, "required_return": 0.2, "gross_rate": 1.08}
    >>> tree = project_lattice(180.0, 60.0, **market)
    >>> round(float(value_project(tree, Abandon(180.0)).option_value), 2)
    66.67
    """
    for option in options:
        if not isinstance(option, Flexibility):
            raise TypeError(
                f"{option!r} is none of Abandon, Expand, Contract, Operate, Instalment or Defer"
            )
    amounts = [amount for option in options for amount in option[:-1]]
    like, *laid_out = lay_out(
        lattice, 0.0 if investor is None else investor.risk_aversion, *amounts
    )
    supply, last = iter(laid_out), lattice.steps
    terms = [
        type(option)(*(next(supply) for _ in option[:-1]), _allowed(option, last))  # type: ignore
        for option in options
    ]
    defers: list[Any] = [term for term in terms if isinstance(term, Defer)]

    def mean(level: Array, up: Array, down: Array) -> Array:
        return discounted_mean(lattice, level, up, down)

    price = mean if investor is None else bid_step(lattice, investor)

    def step(level: Array, up: _Node, down: _Node) -> _Node:
        later = nodes_like(lattice, level + 1, like)
        payout = nodes_like(lattice, level, like) - mean(level, above(later), later)
        return down._replace(
            running=price(level, up.running, down.running) + payout,
            waiting=price(level, up.waiting, down.waiting) if defers else down.waiting,
            committed=mean(level, up.committed, down.committed),
        )

    def decide(level: ArrayLike, node: _Node) -> _Node:
        underlying = nodes_like(lattice, level, like)
        running, committed, decision = _run(level, underlying, node, terms)
        waiting, starts = node.waiting, jnp.zeros_like(node.starts)
        for defer in defers:
            now = defer.steps[level] & _beats(running - defer.cost, waiting, underlying)
            waiting, starts = jnp.where(now, running - defer.cost, waiting), starts | now
        return _Node(running, waiting, committed, decision, starts)

    final = nodes_like(lattice, last, like)
    zero = jnp.zeros_like(final)
    end = decide(last, _Node(final, zero, zero, zero.astype(jnp.int32), zero != 0))
    every = roll_back(lattice, end, step=step, adjust=decide, history=True)
    levels = node_index(last + 1, like.ndim)
    live = node_index(last + 1, like.ndim - 1)[None] <= levels
    underlying = jax.vmap(lambda level: nodes_like(lattice, level, like))(levels.ravel())
    outlay = jnp.stack([defer.cost[0] for defer in defers]).min(axis=0) if defers else 0
    value = (every.waiting if defers else every.running)[0, 0]
    # A comparison would hide a NaN among the terms as an option never used.
    unusable = jnp.isnan(sum(laid_out, like))[0]
    return ProjectValue(
        jnp.where(unusable, jnp.nan, value),
        underlying[0, 0] - every.committed[0, 0] - outlay,
        jnp.where(live, every.running, 0),
        jnp.where(live, every.decision, 0),
        live & (every.starts if defers else levels == 0),
        underlying,
    )


def _allowed(option: Flexibility, steps: int) -> Array:
    if option.steps is None and not isinstance(option, Defer):
        return jnp.arange(steps + 1) > 0
    return step_mask(option.steps, steps, default=True)


def _beats(challenger: Array, holder: Array, underlying: Array) -> Array:
    """Whether one value exceeds another by more than rounding."""
    return ~at_least(holder - challenger + jnp.abs(underlying), jnp.abs(underlying))


def _run(
    level: ArrayLike, underlying: Array, node: _Node, terms: list
) -> tuple[Array, Array, Array]:
    """Charge a level's costs and take its best action: the value, committed costs and decision."""
    running, committed, decision = node.running, node.committed, jnp.zeros_like(node.decision)
    for term in terms:
        due = term.steps[level]
        if isinstance(term, Instalment):
            cost = jnp.where(due, term.cost, 0)
            running, committed = running - cost, committed + cost
        elif isinstance(term, Operate):
            revenue = term.revenue_share * underlying
            running -= jnp.where(due, term.fixed + jnp.minimum(term.variable, revenue), 0)
            committed += jnp.where(due, term.fixed + term.variable, 0)
            decision = jnp.where(
                due & (revenue < term.variable), jnp.int32(Decision.SHUT_DOWN), decision
            )
    worth: Any
    for term in terms:
        match term:
            case Abandon(salvage):
                action, worth = Decision.ABANDON, salvage
            case Expand(growth, outlay):
                action, worth = Decision.EXPAND, (1 + growth) * underlying - outlay - committed
            case Contract(kept, proceeds):
                action, worth = Decision.CONTRACT, kept * underlying + proceeds - committed
            case Instalment():
                action, worth = Decision.DEFAULT, jnp.zeros_like(running)
            case _:
                continue
        taken = term.steps[level] & _beats(worth, running, underlying) & ~jnp.isnan(running)
        running = jnp.where(taken, worth, running)
        decision = jnp.where(taken, jnp.int32(action), decision)
    return running, committed, decision
