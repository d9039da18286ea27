"""Arbitrage, completeness and price bounds over one period (van der Hoek and Elliott, B.2-B.6)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from calibrate.incomplete.programme import finite_array, minimise
from trees.status import Status

_NEGLIGIBLE = 1e-8


class MarketCheck(NamedTuple):
    """What the traded assets allow.

    Attributes:
        state_prices: strictly positive ones that reprice every asset, or None under arbitrage.
        arbitrage: holdings that never lose, now or later, and sometimes gain; or None.
        rank: the number of independent payoffs. In a complete market it is the number of states.
    """

    is_arbitrage_free: bool
    is_complete: bool
    rank: int
    state_prices: np.ndarray | None
    arbitrage: np.ndarray | None


class PriceBounds(NamedTuple):
    """The dearest holdings that a claim covers, and the cheapest that cover it.

    A side that no portfolio reaches is infinite, its arrays are NaN and the status is
    `NO_SOLUTION`. If the assets allow arbitrage the status is `ARBITRAGE`. The state prices are the
    dual solutions: they give the bound, and may hold zeros.
    """

    bid: float
    ask: float
    bid_portfolio: np.ndarray
    ask_portfolio: np.ndarray
    bid_state_prices: np.ndarray
    ask_state_prices: np.ndarray
    is_attainable: bool
    status: Status


def _scaled(payoffs: ArrayLike, prices: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each asset in units of its own size, so that tolerances mean the same for all."""
    table, costs = finite_array("payoffs", payoffs, 2), finite_array("prices", prices, 1)
    if table.shape[1] != len(costs):
        raise ValueError(
            f"payoffs must be indexed [state, asset] for {len(costs)} assets, not {table.shape}"
        )
    size = np.maximum(np.abs(table).max(axis=0), np.abs(costs))
    size[size == 0] = 1
    return table / size, costs / size, size


def check_market(payoffs: ArrayLike, prices: ArrayLike) -> MarketCheck:
    """Test assets with `payoffs[state, asset]` and today's `prices`. List cash as an asset.

    There is no arbitrage exactly when some strictly positive state prices reprice every asset.

    >>> market = check_market([[1.05, 120], [1.05, 110], [1.05, 90]], [1, 100])
    >>> market.is_arbitrage_free, market.is_complete
    (True, False)
    """
    table, costs, size = _scaled(payoffs, prices)
    states, rank = len(table), int(np.linalg.matrix_rank(table))
    gains = np.vstack([-costs, table])
    # Holdings are bounded, so a mispricing at the level of rounding cannot be scaled up.
    free, status = minimise(
        -gains.sum(axis=0), A_ub=-gains, b_ub=np.zeros(states + 1), bounds=(-1, 1)
    )
    if status is Status.OK and (gains @ free.x).max() > _NEGLIGIBLE:
        return MarketCheck(False, rank == states, rank, None, free.x / size)
    # State prices are a floor plus an excess. Raise the floor as far as it goes.
    widest, status = minimise(
        np.append(np.zeros(states), -1),
        A_eq=np.column_stack([table.T, table.sum(axis=0)]),
        b_eq=costs,
        bounds=[(0, None)] * states + [(0, 1)],
    )
    if status is not Status.OK or widest.x[-1] <= 0:
        return MarketCheck(
            False, rank == states, rank, None, None if free.x is None else free.x / size
        )
    return MarketCheck(True, rank == states, rank, widest.x[:-1] + widest.x[-1], None)


def price_bounds(payoffs: ArrayLike, prices: ArrayLike, claim: ArrayLike) -> PriceBounds:
    """The no-arbitrage bid and ask of a claim that pays `claim[state]`. Short sales are allowed.

    To complete a market, add priced assets until `is_attainable`.

    >>> bounds = price_bounds([[1.01, 85], [1.01, 80], [1.01, 75]], [1, 80], [7, 2, 0])
    >>> round(bounds.bid, 4), round(bounds.ask, 4)
    (2.7723, 4.0198)
    """
    table, costs, size = _scaled(payoffs, prices)
    owed = finite_array("claim", claim, 1)
    if len(owed) != len(table):
        raise ValueError(
            f"the claim needs a payoff in each of {len(table)} states, not {len(owed)}"
        )
    unit = float(np.abs(owed).max()) or 1.0

    def cover(sign: int) -> tuple[float, np.ndarray, np.ndarray, Status]:
        result, status = minimise(costs, A_ub=-table, b_ub=-sign * owed / unit)
        if status is not Status.OK:
            cost = {Status.NO_SOLUTION: np.inf, Status.ARBITRAGE: -np.inf}.get(status, np.nan)
            return sign * cost, np.full(len(costs), np.nan), np.full(len(table), np.nan), status
        holdings = sign * unit * result.x / size + 0.0
        return sign * unit * float(result.fun), holdings, 0.0 - result.ineqlin.marginals, status

    (bid, bought, low, bid_status), (ask, sold, high, ask_status) = cover(-1), cover(1)
    status = bid_status or ask_status
    if not check_market(payoffs, prices).is_arbitrage_free:
        status = Status.ARBITRAGE
    attainable = status is Status.OK and ask - bid <= _NEGLIGIBLE * unit
    return PriceBounds(bid, ask, bought, sold, low, high, attainable, status)
