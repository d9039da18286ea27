"""What the study asks of a method."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import pandas as pd

from calibrate.classes import Distribution, Market
from pipelines.study.history import History
from pipelines.study.settings import FitSettings
from trees import Lattice

Advance = Callable[[int], None]
"""Told how many more classes are done."""


class Estimate(NamedTuple):
    """One method's fit of every class of a history, in the history's order.

    Attributes:
        table: `status`, `converged` and the method's parameters, which are NaN without a fit.
        distribution: NaN without a fit. None if no class has one.
    """

    table: pd.DataFrame
    distribution: Distribution | None


class Family(Protocol):
    """Methods that share their work, and so are computed together."""

    methods: tuple[str, ...]

    def estimate(
        self, history: History, methods: tuple[str, ...], settings: FitSettings, advance: Advance
    ) -> dict[str, Estimate]:
        """Fit each class."""

    def distributions(
        self,
        market: Market,
        fits: Mapping[str, pd.DataFrame],
        settings: FitSettings,
        advance: Advance,
    ) -> dict[str, Distribution]:
        """Each method's trees on a market, from one row of fits per class, NaN where it has none.

        No option price reaches this, which is what keeps a forecast free of look-ahead.
        """

    def lattice(
        self, method: str, market: Market, fit: Mapping[str, Any], steps: int, settings: FitSettings
    ) -> Lattice:
        """One class's tree from its fitted parameters. It can be traced and differentiated."""
