"""An investor who values a project by indifference at every node of its tree."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from trees.arrays import align, broadcast_floats
from trees.contracts.exercise import Payoff, exercise_rule
from trees.contracts.terms import Schedule, lay_out, nodes_like
from trees.induction import roll_back
from trees.lattice import Lattice
from trees.real_options.correlation import joint_probabilities
from trees.real_options.indifference import hedged_equivalent, solve_risk_aversion
from trees.status import Status, first_failure


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Investor:
    """Beliefs and risk aversion for a tree whose moves are the same at every node.

    Attributes:
        probabilities: real, indexed `[traded move, project move]` with 0 for down.
        traded_weight: the traded asset's risk-neutral up probability.
        risk_aversion: at the root. At any other node it is this times V(0) / V.
        status: `BAD_PROBABILITY` if the returns or the correlation are impossible on this tree,
            and `NO_SOLUTION` if no positive risk aversion explains the project's value.
        approximate: use the mean-variance approximation.
    """

    probabilities: Float[Array, "2 2 *batch"]
    traded_weight: Float[Array, "*batch"]
    risk_aversion: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    approximate: bool = field(default=False, metadata={"static": True})


def implied_investor(
    lattice: Lattice,
    *,
    expected_return: ArrayLike,
    correlation: ArrayLike = 0.0,
    traded_return: ArrayLike | None = None,
    traded_vol: ArrayLike | None = None,
    approximate: bool = False,
) -> Investor:
    """The investor whose bid for the project's next step is its value today.

    Returns are continuously compounded and include any payout. Without a traded asset the investor
    holds only cash, and the project's return must exceed the interest rate.

    Args:
        lattice: the project's value, on a tree such as `crr_lattice`.
        expected_return: the project's, which is its cost of capital.
        correlation, traded_return, traded_vol: of an asset that the investor can hedge with.
    """
    hedged = traded_vol is not None
    if hedged != (traded_return is not None) or not (hedged or _is_zero(correlation)):
        raise ValueError("a traded asset needs both traded_return and traded_vol")
    down, up, rises, discount, dt, earns, linked, asset_earns, asset_vol = broadcast_floats(
        *lattice.nodes(1)[:2],
        *(lattice.up_probability(0)[0], lattice.discount(0)[0], lattice.dt),
        *(expected_return, correlation),
        0.0 if traded_return is None else traded_return,
        1.0 if traded_vol is None else traded_vol,
    )
    forward, move = down + rises * (up - down), asset_vol * jnp.sqrt(dt)

    def chance_of(growth: Array) -> Array:
        chance = (growth - jnp.exp(-move)) / (2 * jnp.sinh(move))
        return jnp.where((chance > 0) & (chance < 1), chance, jnp.nan) if hedged else 0 * up + 0.5

    outcomes, weight = jnp.stack([jnp.stack([down, up])] * 2), chance_of(1 / discount)
    chances = joint_probabilities(
        outcomes,
        mean=forward * discount * jnp.exp(earns * dt),
        traded_up_probability=chance_of(jnp.exp(asset_earns * dt)),
        correlation=linked,
    )
    aversion, status = solve_risk_aversion(forward, outcomes, chances, weight, approximate)
    status = first_failure(
        (~jnp.isfinite(forward + earns + linked + asset_earns + move), Status.INVALID_INPUT),
        (jnp.isnan(chances[0, 0] + weight), Status.BAD_PROBABILITY),
        (status != Status.OK, status),
    )
    return Investor(chances, weight, aversion, status, approximate)


def _is_zero(value: ArrayLike) -> bool:
    return isinstance(value, int | float) and value == 0


def bid_step(lattice: Lattice, investor: Investor) -> Callable[[Array, Array, Array], Array]:
    """The `step` of `roll_back` that puts the investor's bid in place of the mean."""
    scale = investor.risk_aversion * jnp.broadcast_to(
        lattice.nodes(0)[0], investor.risk_aversion.shape
    )

    def step(level: Array, up: Array, down: Array) -> Array:
        value = nodes_like(lattice, level, up)
        aversion = align(scale[None], up.ndim) / jnp.where(value > 0, value, 1)
        outcomes = jnp.stack([jnp.stack([down, up])] * 2)
        bid = hedged_equivalent(
            outcomes, investor.probabilities, investor.traded_weight, aversion, investor.approximate
        )
        return align(lattice.discount(level), up.ndim) * bid

    return step


def value_by_indifference(
    lattice: Lattice,
    payoff: Payoff,
    investor: Investor,
    *,
    is_american: ArrayLike = False,
    exercise_steps: Schedule | None = None,
    is_seller: ArrayLike = False,
) -> Float[Array, "..."]:
    """The investor's bid, or ask, for a claim on the project that they hold by itself.

    Indifference prices do not add. An option embedded in a project that the investor owns is worth
    the difference that it makes, which `value_project` finds. The ask for an American claim assumes
    that it is exercised when that is worst for the seller.
    """
    american, sells, _ = lay_out(lattice, is_american, is_seller, investor.risk_aversion)
    sign, bid = 1 - 2 * sells, bid_step(lattice, investor)
    final = nodes_like(lattice, lattice.steps, american)
    return roll_back(
        lattice,
        jnp.broadcast_to(payoff(final), final.shape).astype(final.dtype),
        step=lambda level, up, down: sign * bid(level, sign * up, sign * down),
        adjust=exercise_rule(lattice, payoff, american, exercise_steps),
    )[0]
