"""One quote a strike: calls and puts folded by parity into the option out of the money."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from calibrate.classes import Market
from pipelines.study.history import History
from trees import Status


def forwards(market: Market) -> Any:
    """The forward of a market, or of each of many, in NumPy or JAX as they are."""
    exp = np.exp if isinstance(market.spot, np.ndarray) else jnp.exp
    return market.spot * exp((market.rate - market.dividend_yield) * market.years)


@dataclass(frozen=True)
class Folded:
    """A history's strike rows. Prices are those of calls above the forward, and puts below."""

    history: History

    @cached_property
    def is_call(self) -> np.ndarray:
        asset, cash = self.history.discounted
        return cash >= asset

    def _time_values(self, prices: np.ndarray) -> np.ndarray:
        asset, cash = self.history.discounted
        return prices - np.maximum(np.column_stack([asset - cash, cash - asset]), 0)

    @cached_property
    def prices(self) -> np.ndarray:
        """The mean of the call's and the put's time values."""
        calls, puts = self._time_values(self.history.prices).T
        return (np.fmin(calls, puts) + np.fmax(calls, puts)) / 2

    def outside(self, sides: np.ndarray) -> np.ndarray:
        """Of `[row, side]` values, those out of the money, or the others where they are NaN."""
        own, other = np.where(self.is_call, sides.T, sides.T[::-1])
        return np.where(np.isnan(own), other, own)

    @cached_property
    def bands(self) -> tuple[np.ndarray, np.ndarray]:
        """Bid and ask where the quotes have both, and `prices` twice elsewhere."""
        if not {"bid", "ask"} <= set(self.history.quotes):
            return self.prices, self.prices
        bids, asks = (self._time_values(self.history.by_strike(side)) for side in ("bid", "ask"))
        bids, asks = (self.outside(np.where(bids <= asks, side, np.nan)) for side in (bids, asks))
        return np.where(bids <= asks, bids, self.prices), np.where(bids <= asks, asks, self.prices)

    def screen(self, most_strikes: int | None = None) -> np.ndarray:
        """A status text for each class. One side is enough, but two strikes must have a value."""
        status = self.history.screen()
        if most_strikes:
            status[(self.history.counts > most_strikes) & (status == "ok")] = (
                Status.TOO_LARGE.describe(
                    f"the method takes at most {most_strikes} strikes a class; filter by moneyness"
                )
            )
        values = self._time_values(self.history.prices)
        inside = (values > 0) & (values < np.minimum(*self.history.discounted)[:, None])
        few = np.bincount(self.history.owner, inside.any(axis=1)) < 2
        status[few & (status == "ok")] = Status.TOO_FEW_QUOTES.describe(
            "fewer than 2 strikes have an implied volatility; check the spot and the rate"
        )
        return status

    def rows(self, values: np.ndarray, chosen: np.ndarray, width: int) -> np.ndarray:
        """A value per strike row as `[class, strike]`, padded with NaN."""
        place = np.arange(width)
        index = np.minimum(self.history.starts[chosen, None] + place, len(values) - 1)
        live = place < self.history.counts[chosen, None]
        return np.where(live, values[index], np.nan).astype(self.history.dtype)


def bucket(size: Any, least: int) -> Any:
    """`least` times the smallest power of two that holds `size`, so that few shapes compile."""
    return least * 2 ** np.ceil(np.log2(np.maximum(size / least, 1))).astype(int)


def as_text(values: np.ndarray) -> str:
    """An array as one cell of the fits table, in JSON and at full precision."""
    return json.dumps(np.asarray(values, float).tolist(), separators=(",", ":"))


def from_text(cells: Iterable[Any]) -> list[np.ndarray | None]:
    """The arrays in cells of the fits table. An empty cell gives None."""
    return [np.array(json.loads(cell)) if isinstance(cell, str) else None for cell in cells]
