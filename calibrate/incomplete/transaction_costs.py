"""Super-replication when trading the stock costs money (van der Hoek and Elliott, B.7).

Holdings then depend on the path, so the programme has one portfolio for each of 2^steps - 1
states. State k has the children 2k + 1 (down) and 2k + 2 (up). The book forbids buying and selling
at once with integer variables. That only wastes money, so a linear programme has the same optimum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from calibrate.incomplete.programme import finite_array, minimise
from trees.contracts.hedging import payouts
from trees.contracts.terms import triangles
from trees.lattice import Lattice
from trees.status import Status

MAX_STEPS = 14


class Strategy(NamedTuple):
    """What is held after trading. Entry `[n][k]` is for the path whose n moves spell k in binary.

    An up move is 1, and the first move is the highest digit.
    """

    shares: list[np.ndarray]
    cash: list[np.ndarray]


class CostBounds(NamedTuple):
    """The seller's ask and the buyer's bid, with the hedge that makes each of them safe."""

    bid: float
    ask: float
    buyer: Strategy
    seller: Strategy
    status: Status


def bounds_with_costs(
    lattice: Lattice,
    payoff: Callable[[np.ndarray], Any],
    *,
    cost: float,
    charge_ends: bool = False,
    cash_dividends: bool = False,
) -> CostBounds:
    """Bid and ask of the European claim `payoff(price)`, on one lattice of up to 14 steps.

    Args:
        cost: the share of its value that each trade in the stock costs.
        charge_ends: charge the opening and the closing trade too. The book leaves them free.
        cash_dividends: as in `trees.contracts.replicate`.
    """
    steps = lattice.steps
    if steps > MAX_STEPS:
        raise ValueError(f"{steps} steps give 2^{steps} paths; the limit is {MAX_STEPS} steps")
    if not 0 <= cost < 1:
        raise ValueError(
            f"cost must be a decimal share of the trade, from 0 to under 1, not {cost}"
        )
    tree, paid = jax.jit(lambda x: (triangles(x), payouts(x, cash_dividends)))(lattice)
    if tree.node_values.ndim != 2:
        raise ValueError("transaction costs are solved for one lattice at a time, not a batch")

    level = np.repeat(np.arange(steps + 1), 2 ** np.arange(steps + 1))
    state = np.arange(len(level))
    node = np.bitwise_count(state + 1).astype(int) - 1
    price = finite_array("the lattice", np.asarray(tree.node_values)[level, node], 1)
    inner, parent = 2**steps - 1, (state[1:] - 1) // 2
    before = level[parent], node[parent]
    income = np.where(state[1:] % 2 == 0, *(np.asarray(by_move)[before] for by_move in paid))
    owed = finite_array("the payoff", np.broadcast_to(payoff(price[inner:]), 2**steps), 1)
    scale, unit = np.abs(price).max() or 1.0, np.abs(owed).max() or 1.0

    # Variables: cash and shares at each inner state, then shares bought and sold at every state.
    def inherited(factor: Any) -> sparse.csr_array:
        entries = np.broadcast_to(factor, parent.shape), (state[1:], parent)
        return sparse.csr_array(entries, shape=(len(state), inner))

    held, each = sparse.eye_array(len(state), inner), sparse.eye_array(len(state))
    charged = charge_ends | ((level > 0) & (level < steps))
    fee = sparse.diags_array(cost * charged * np.abs(price) / scale)
    shortfall = sparse.hstack(
        [
            held - inherited(1 / np.asarray(tree.discounts, float)[before]),
            sparse.diags_array(price / scale) @ held - inherited((price[1:] + income) / scale),
            fee,
            fee,
        ],
        format="csr",
    )
    trades = sparse.hstack([0 * held, held - inherited(1.0), -each, each], format="csr")

    def cover(sign: int) -> tuple[float, Strategy, Status]:
        result, status = minimise(
            shortfall[[0]].toarray()[0],
            A_ub=shortfall[1:],
            b_ub=np.concatenate([np.zeros(inner - 1), -sign * owed / unit]),
            A_eq=trades,
            b_eq=np.zeros(len(state)),
            bounds=[(None, None)] * (2 * inner) + [(0, None)] * (2 * len(state)),
        )
        solved = status is Status.OK
        amounts = unit * result.x if solved else np.full(2 * inner, np.nan)
        cash, shares = (
            np.split(part, 2 ** np.arange(1, steps) - 1)
            for part in (amounts[:inner], amounts[inner : 2 * inner] / scale)
        )
        return float(sign * unit * result.fun) if solved else np.nan, Strategy(shares, cash), status

    (bid, buyer, bid_status), (ask, seller, ask_status) = cover(-1), cover(1)
    return CostBounds(bid, ask, buyer, seller, bid_status or ask_status)
