"""A quotes table arranged by class and strike, as the compiled code wants it."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from calibrate.classes import CAPACITIES, Classes, Market
from trees import Kernel, Status, run_batch
from trees.implied_vol import implied_vol

KEY = ["underlying", "date", "expiry"]
MARKET = list(Market._fields)

_SLICE = 2048  # classes padded at a time, which bounds memory
_IMPLIED_BY_PRICES = ("parity", "other expiries")


def _implied_vols(row: tuple) -> Any:
    prices, strike, (spot, years, rate, dividend_yield) = row
    is_call = np.array([[True], [False]])
    return implied_vol(
        prices, spot, strike, years, rate, dividend_yield=dividend_yield, is_call=is_call
    )


_IMPLIED_VOLS = Kernel(_implied_vols, batch_last=True, tile=512, chunk=32768)


@dataclass(frozen=True)
class History:
    """Classes in order of underlying, date and expiry, and their strikes in rising order.

    Attributes:
        quotes: the quotes table.
        classes: `KEY`, `MARKET`, `quotes` (a count), and `<name>_implied` for spot, rate and
            dividend yield: whether it was taken from that day's option prices.
        owner, strikes: the class and the strike of each strike row.
        source: `[row, side]`, the position in `quotes` of the row's call and put, or -1.
    """

    quotes: pd.DataFrame
    classes: pd.DataFrame
    owner: np.ndarray
    strikes: np.ndarray
    source: np.ndarray
    dtype: np.dtype

    @classmethod
    def arrange(cls, quotes: pd.DataFrame, dtype: np.dtype) -> "History":
        """Arrange a table from `read_quotes`. A class's spot and rates are its quotes' medians."""
        table = quotes.assign(
            underlying=quotes.get("underlying", ""),
            dividend_yield=quotes.get("dividend_yield", 0.0),
        )
        groups = table.groupby(KEY, sort=True)
        classes = groups[["spot", "rate", "dividend_yield"]].median().reset_index()
        number, strikes = groups.ngroup().to_numpy(), table["strike"].to_numpy(float)
        classes["years"] = (classes["expiry"] - classes["date"]).dt.days / 365
        classes["quotes"] = np.bincount(number)
        for name in ("spot", "rate", "dividend_yield"):
            origin = table.get(f"{name}_source")
            implied = [] if origin is None else number[origin.isin(_IMPLIED_BY_PRICES)]
            classes[f"{name}_implied"] = classes.index.isin(implied)

        order = np.lexsort((strikes, number))
        number, strikes = number[order], strikes[order]
        new = np.append(True, (np.diff(number) != 0) | (np.diff(strikes) != 0))
        source = np.full((new.sum(), 2), -1)
        source[np.cumsum(new) - 1, (table["type"] == "put").to_numpy(int)[order]] = order
        return cls(quotes, classes, number[new], strikes[new], source, dtype)

    def by_strike(self, column: str) -> np.ndarray:
        """A column of the quotes as `[row, side]`, NaN where there is no quote."""
        return np.append(self.quotes[column].to_numpy(float), np.nan)[self.source]

    @cached_property
    def prices(self) -> np.ndarray:
        return self.by_strike("price")

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of strikes in each class."""
        return np.bincount(self.owner).astype(np.int32)

    @cached_property
    def starts(self) -> np.ndarray:
        """The first strike row of each class."""
        return np.cumsum(self.counts) - self.counts

    def market(self, classes: pd.DataFrame | None = None) -> Market:
        """The market of each class, or of each row of another table with the `MARKET` columns."""
        table = self.classes if classes is None else classes
        return Market(*(table[name].to_numpy(self.dtype) for name in MARKET))

    @cached_property
    def implied_vols(self) -> Any:
        """The Black-Scholes `vol` and `status` of each quote, as `[row, side]`."""
        market = jax.tree.map(lambda x: x[self.owner], self.market())
        rows = self.prices.astype(self.dtype), self.strikes.astype(self.dtype), market
        return run_batch(_IMPLIED_VOLS, rows)

    @cached_property
    def discounted(self) -> tuple[np.ndarray, np.ndarray]:
        """Today's value of the underlying and of the strike, paid at expiry, by strike row."""
        spot, years, rate, dividend_yield = self.classes[MARKET].to_numpy().T
        asset = spot * np.exp(-dividend_yield * years)
        return asset[self.owner], self.strikes * np.exp(-rate * years)[self.owner]

    @cached_property
    def parity_floor(self) -> np.ndarray:
        """The least SSE of any model that obeys put-call parity at the class's spot and rates."""
        asset, cash = self.discounted
        gaps = np.nan_to_num(self.prices[:, 0] - self.prices[:, 1] - asset + cash)
        return np.bincount(self.owner, gaps**2) / (2 * self.classes["quotes"].to_numpy())

    def screen(self) -> np.ndarray:
        """A status text for each class: `ok`, unless no method could fit it."""
        status = np.full(len(self.classes), "ok", object)
        status[self.counts > CAPACITIES[-1]] = Status.TOO_LARGE.describe(
            f"more than {CAPACITIES[-1]} strikes in one class; filter by moneyness"
        )
        status[self.classes["years"] <= 0] = Status.EXPIRED.describe()
        return status

    def padded(self, chosen: np.ndarray, capacity: int = CAPACITIES[0]) -> Classes:
        """The chosen classes, batch axis first, with strikes padded to `capacity`."""
        counts = self.counts[chosen]
        member = np.repeat(np.arange(len(chosen)), counts)
        place = np.arange(len(member)) - (np.cumsum(counts) - counts)[member]
        rows = self.starts[chosen][member] + place
        strikes = np.zeros((len(chosen), capacity), self.dtype)
        prices = np.full((len(chosen), capacity, 2), np.nan, self.dtype)
        strikes[member, place], prices[member, place] = self.strikes[rows], self.prices[rows]
        return Classes._make(
            (jax.tree.map(lambda x: x[chosen], self.market()), strikes, prices, counts)
        )

    def run(
        self,
        kernel: Kernel,
        chosen: np.ndarray,
        extra: Any,
        *,
        settings: Mapping[str, Hashable],
        progress: Callable[[int], None] | None = None,
    ) -> Any:
        """Run a kernel on `(Classes, extra)` for the classes numbered in `chosen`, not empty.

        `extra` and the result have one row for each chosen class.
        """
        # Classes of like size share a tile, so that none waits for a longer one's blocks.
        order = np.argsort(self.counts[chosen], kind="stable")
        buckets = np.searchsorted(CAPACITIES, self.counts[chosen][order])
        parts = []
        for bucket in np.unique(buckets):
            members = order[buckets == bucket]
            size = _SLICE * CAPACITIES[0] // CAPACITIES[bucket]
            for at in np.split(members, range(size, len(members), size)):
                classes = self.padded(chosen[at], CAPACITIES[bucket])
                rows = classes, jax.tree.map(lambda x, at=at: x[at], extra)
                parts.append(run_batch(kernel, rows, settings=settings, progress=progress))
        return jax.tree.map(lambda *x: np.concatenate(x)[np.argsort(order)], *parts)


def scatter(values: Any, chosen: np.ndarray, size: int) -> Any:
    """Spread results for the chosen classes over all `size` of them. The others get NaN."""

    def spread(part: np.ndarray) -> np.ndarray:
        whole = np.full((size, *part.shape[1:]), np.nan, np.result_type(part, np.float32))
        whole[chosen] = part
        return whole

    return jax.tree.map(spread, values)
