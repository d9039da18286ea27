"""The method `surface`: one local volatility for all of a date's expiries.

A class's `curves` hold the surface up to its own expiry, a row for each expiry: years, the lowest
and highest log moneyness, and the local volatilities between them.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from calibrate.classes import Distribution, Market, terminal_distribution
from calibrate.implied import fit_surface
from pipelines.study.family import Advance, Estimate
from pipelines.study.folded import Folded, as_text, bucket, forwards, from_text
from pipelines.study.history import History
from pipelines.study.settings import FitSettings
from trees import Kernel, Lattice, Status, run_batch
from trees.implied import LocalVolSurface

STEPS = 200
MOST_STRIKES = 512


def _fit(row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
    ratios, expiries, vols = row
    surface, _, converged = fit_surface(1.0, ratios, expiries, 0.0, vols, steps=STEPS)
    return jnp.column_stack([expiries, surface.lowest, surface.highest, surface.vols]), converged


def _tree(market: Market, curves: Array, steps: int, vol_shift: Any = 0) -> Lattice:
    expiries, lowest, highest = curves[:, :3].T
    surface = LocalVolSurface(
        market.spot,
        expiries,
        forwards(market._replace(years=expiries)),
        jnp.exp(-market.rate * expiries),
        lowest,
        highest,
        curves[:, 3:] + vol_shift,
    )
    return surface.tree(steps=steps, years=market.years)


def _terminal(row: tuple[Market, Array]) -> Distribution:
    return terminal_distribution([_tree(*row, STEPS)])


_FIT = Kernel(_fit, tile=1, chunk=4)
_TERMINAL = Kernel(_terminal, tile=1, chunk=64)


def padded_curves(curves: np.ndarray) -> np.ndarray:
    """The same surface with its last curve repeated, to one of a few sizes."""
    extra = bucket(len(curves), 16) - len(curves)
    padded = np.pad(curves, ((0, extra), (0, 0)), mode="edge")
    padded[len(curves) :, 0] += np.arange(1, extra + 1)
    return padded


def _distribution(market: Market, fit: pd.DataFrame) -> Distribution:
    curves = [None if c is None else padded_curves(c) for c in from_text(fit["curves"])]
    sizes = np.array([0 if c is None else len(c) for c in curves])
    found = np.full((2, len(fit), STEPS + 1), np.nan, market.spot.dtype)
    for size in np.unique(sizes[sizes > 0]):
        chosen = np.flatnonzero(sizes == size)
        stacked = np.array([curves[row] for row in chosen], market.spot.dtype)
        found[:, chosen] = run_batch(_TERMINAL, (Market(*(x[chosen] for x in market)), stacked))
    return Distribution(*found)


class SurfaceFamily:
    """It minimises volatility errors, and its trees have `STEPS` steps."""

    methods: tuple[str, ...] = ("surface",)

    def estimate(
        self, history: History, methods: tuple[str, ...], settings: FitSettings, advance: Advance
    ) -> dict[str, Estimate]:
        folded, (asset, cash) = Folded(history), history.discounted
        status, vols = folded.screen(MOST_STRIKES), folded.outside(history.implied_vols.vol)
        table = pd.DataFrame({"status": status, "converged": False, "curves": None})
        usable = history.classes[status == "ok"]
        shapes: dict[tuple[int, int], list[np.ndarray]] = {}
        for members in map(np.array, usable.groupby(["underlying", "date"]).groups.values()):
            shape = bucket(len(members), 10), bucket(history.counts[members].max(), 128)
            shapes.setdefault(shape, []).append(members)
        for (length, width), dates in shapes.items():
            quotes = np.full((2, len(dates), length, width), np.nan, history.dtype)
            expiries = np.zeros((len(dates), length), history.dtype)
            for place, members in enumerate(dates):
                quotes[:, place, : len(members)] = [
                    folded.rows(x, members, width) for x in (cash / asset, vols)
                ]
                years = history.classes["years"].to_numpy()[members]
                expiries[place] = np.append(years, years[-1] + 1 + np.arange(length - len(years)))
            curves, converged = run_batch(_FIT, (quotes[0], expiries, quotes[1]))
            for place, members in enumerate(dates):
                texts = [as_text(curves[place, : rank + 1]) for rank in range(len(members))]
                table.loc[members, "curves"] = texts
                table.loc[members, "converged"] = converged[place, : len(members)]
                advance(len(members))
        table.loc[(status == "ok") & ~table["converged"], "status"] = (
            Status.NOT_CONVERGED.describe()
        )
        return {"surface": Estimate(table, _distribution(history.market(), table))}

    def distributions(
        self,
        market: Market,
        fits: Mapping[str, pd.DataFrame],
        settings: FitSettings,
        advance: Advance,
    ) -> dict[str, Distribution]:
        return {"surface": _distribution(market, fits["surface"])}

    def lattice(
        self, method: str, market: Market, fit: Mapping[str, Any], steps: int, settings: FitSettings
    ) -> Lattice:
        return _tree(market, jnp.asarray(fit["curves"]), steps, fit.get("vol_shift", 0))
