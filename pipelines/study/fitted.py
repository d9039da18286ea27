"""The method `fitted`: a smooth terminal distribution on the class's parity forward."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from calibrate.classes import Classes, Distribution, Market
from calibrate.fitting import Fit
from calibrate.implied.fitted import STEPS, fit_class, roll_vols
from pipelines.study.family import Advance, Estimate
from pipelines.study.folded import Folded, forwards
from pipelines.study.history import MARKET, History, scatter
from pipelines.study.settings import FitSettings
from trees import Kernel, Lattice, Status, run_batch
from trees.implied.fitted import fitted_distribution, fitted_tree

VOLS = ["vol_m3", "vol_m2", "vol_m1", "vol_0", "vol_p1", "vol_p2", "vol_p3"]


def _fit(row: tuple[Classes, Array]) -> Fit:
    return fit_class(*row)


def _terminal(row: tuple[Market, Market, Array]) -> Distribution:
    market, fitted_on, vols = row
    forward = forwards(market)
    vols = roll_vols(vols, fitted_on.years, jnp.log(forward / forwards(fitted_on)))
    nodes, mass = fitted_distribution(forward, market.years, vols, steps=STEPS, trim=True)
    return Distribution(nodes, mass * jnp.exp(-market.rate * market.years))


_FIT = Kernel(_fit, tile=1, chunk=256)
_TERMINAL = Kernel(_terminal, tile=16, chunk=1024)


class FittedFamily:
    """One method, whose tree has `STEPS` steps whatever the settings say."""

    methods: tuple[str, ...] = ("fitted",)

    def estimate(
        self, history: History, methods: tuple[str, ...], settings: FitSettings, advance: Advance
    ) -> dict[str, Estimate]:
        status = Folded(history).screen()
        table = pd.DataFrame({"status": status, "converged": False})
        chosen = np.flatnonzero(status == "ok")
        if not len(chosen):
            return {"fitted": Estimate(table, None)}
        relative = np.full(len(chosen), settings.objective == "relative")
        result = history.run(_FIT, chosen, relative, settings={}, progress=advance)
        market = history.market(history.classes.iloc[chosen])
        table.loc[chosen[~result.converged], "status"] = Status.NOT_CONVERGED.describe()
        table.loc[chosen, "converged"] = result.converged
        fitted = np.column_stack([forwards(market), result.parameters]).astype(float)
        table[["forward", *VOLS]] = scatter(fitted, chosen, len(table))
        distribution = run_batch(_TERMINAL, (market, market, result.parameters))
        return {"fitted": Estimate(table, scatter(distribution, chosen, len(table)))}

    def distributions(
        self,
        market: Market,
        fits: Mapping[str, pd.DataFrame],
        settings: FitSettings,
        advance: Advance,
    ) -> dict[str, Distribution]:
        fit, dtype = fits["fitted"], market.spot.dtype
        fitted_on = Market(*(fit[name].to_numpy(dtype) for name in MARKET))
        rows = market, fitted_on, fit[VOLS].to_numpy(dtype)
        return {"fitted": run_batch(_TERMINAL, rows, progress=advance)}

    def lattice(
        self, method: str, market: Market, fit: Mapping[str, Any], steps: int, settings: FitSettings
    ) -> Lattice:
        spot, years, rate, dividend_yield = market
        vols = jnp.stack([fit[name] for name in VOLS])
        return fitted_tree(spot, years, rate, vols, steps=steps, dividend_yield=dividend_yield)
