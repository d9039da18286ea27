"""Other trees on the study's straight-line smiles: `bc`, `li`, `tsai` and `localvol`."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from calibrate.classes import Distribution, Market, terminal_distribution
from pipelines.study.family import Advance, Estimate
from pipelines.study.history import History, scatter
from pipelines.study.put_call import SMILES, fit_smiles
from pipelines.study.settings import FitSettings
from trees import Kernel, Lattice, Status, run_batch
from trees.implied import (
    DupireVol,
    arbitrage_nodes,
    barle_cakici,
    li_tree,
    local_vol_tree,
    tsai_tree,
)
from trees.smiles import LinearSmile


def _tree(method: str, market: Market, lines: Array, steps: int) -> Lattice:
    spot, years, rate, dividend_yield = market
    options: dict[str, Any] = {"steps": steps, "dividend_yield": dividend_yield}
    if method == "bc":
        sides: Any = LinearSmile(*lines[:2]), LinearSmile(*lines[2:])
        return barle_cakici(spot, years, rate, sides[0], put_smile=sides[1], **options)
    # These trees take one smile, so they get the mean of the calls' and the puts'.
    smile: Any = LinearSmile(*(lines[:2] + lines[2:]) / 2)
    if method == "li":
        return li_tree(spot, years, rate, smile, **options)
    build = tsai_tree if method == "tsai" else local_vol_tree
    local_vol: Any = DupireVol(smile, spot, rate, dividend_yield)
    return build(spot, years, rate, local_vol, **options)


def _grow(row: tuple[Market, Array], *, method: str, steps: int) -> tuple:
    tree = _tree(method, *row, steps)
    faults = arbitrage_nodes(tree).sum() if method in ("li", "tsai") else tree.overrides  # type: ignore[attr-defined]
    return terminal_distribution([tree]), tree.check(), faults


_KERNEL = Kernel(_grow, tile=8, chunk=256)


def _mean_over_steps(
    method: str, market: Market, lines: np.ndarray, settings: FitSettings
) -> tuple[Distribution, np.ndarray, np.ndarray]:
    runs = [
        run_batch(_KERNEL, (market, lines), settings={"method": method, "steps": steps})
        for steps in settings.steps
    ]
    distributions, codes, faults = zip(*runs, strict=True)
    nodes, weights = (np.concatenate(part, axis=1) for part in zip(*distributions, strict=True))
    code = np.max(codes, axis=0)
    weights = np.where(code[:, None] == Status.OK, weights / len(runs), np.nan)
    return Distribution._make([nodes, weights]), code, np.sum(faults, axis=0)


class SmileTreeFamily:
    """Nothing but the smiles is fitted, so these differ from `dk` only in the tree."""

    methods: tuple[str, ...] = ("bc", "li", "tsai", "localvol")

    def estimate(
        self, history: History, methods: tuple[str, ...], settings: FitSettings, advance: Advance
    ) -> dict[str, Estimate]:
        smiles, status = fit_smiles(history)
        chosen = np.flatnonzero(status == "ok")
        blank = smiles.assign(status=status, converged=status == "ok")
        if not len(chosen):
            return dict.fromkeys(methods, Estimate(blank, None))
        market = history.market(history.classes.iloc[chosen])
        lines, estimates = smiles.iloc[chosen].to_numpy(history.dtype), {}
        for method in methods:
            distribution, codes, faults = _mean_over_steps(method, market, lines, settings)
            table = blank.copy()
            table.loc[chosen, "status"] = [Status(code).describe() for code in codes]
            column = "arbitrage_nodes" if method in ("li", "tsai") else "overrides"
            table.loc[chosen, column] = faults.astype(float)
            estimates[method] = Estimate(table, scatter(distribution, chosen, len(table)))
            advance(len(chosen) // len(methods))
        return estimates

    def distributions(
        self,
        market: Market,
        fits: Mapping[str, pd.DataFrame],
        settings: FitSettings,
        advance: Advance,
    ) -> dict[str, Distribution]:
        lines = {
            m: fit.reindex(columns=SMILES).to_numpy(market.spot.dtype) for m, fit in fits.items()
        }
        return {m: _mean_over_steps(m, market, lines[m], settings)[0] for m in fits}

    def lattice(
        self, method: str, market: Market, fit: Mapping[str, Any], steps: int, settings: FitSettings
    ) -> Lattice:
        return _tree(method, market, jnp.stack([fit[name] for name in SMILES]), steps)
