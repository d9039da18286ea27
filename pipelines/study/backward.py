"""Trees built backward from the quotes themselves: `rubinstein`, `jackwerth` and `vdh`.

A fit is a terminal distribution: `nodes`, as ratios to the forward, and `probabilities`. On
another market its log ratios scale with the root of the time left.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from calibrate.classes import Distribution, Market
from calibrate.fitting import Fit
from calibrate.implied import TerminalFit, fit_arbitrage_free, fit_jackwerth, fit_rubinstein
from pipelines.study.family import Advance, Estimate
from pipelines.study.folded import Folded, as_text, bucket, forwards, from_text
from pipelines.study.history import History
from pipelines.study.settings import FitSettings
from trees import Kernel, Lattice, Status, run_batch
from trees.implied import rubinstein_tree
from trees.implied.van_der_hoek import van_der_hoek_distribution

STEPS = 200
MOST_STRIKES = 512
_EARLIER_QUOTES = 128


def _solve(row: tuple, *, on_strikes: bool) -> TerminalFit:
    market, strikes, bids, asks = row
    (spot, years, rate, dividend_yield), forward = market, forwards(market)
    is_call = strikes >= forward
    options = {"dividend_yield": dividend_yield, "is_call": is_call}
    if not on_strikes:
        return fit_rubinstein(spot, strikes, years, rate, bids, asks, steps=STEPS, **options)
    repaired = fit_arbitrage_free(spot, strikes, years, rate, (bids + asks) / 2, **options)
    calls = repaired.prices * jnp.exp(rate * years) + jnp.maximum(forward - strikes, 0)
    nodes, mass = van_der_hoek_distribution(forward, strikes, calls, jnp.isfinite(strikes).sum())
    return repaired._replace(nodes=jnp.maximum(nodes, 0), probabilities=jnp.maximum(mass, 0))


def _weights(row: tuple) -> Fit:
    nodes, probabilities, ratios, shares, prices = row
    quotes = {"strikes": ratios, "expiries": shares, "prices": prices, "is_call": ratios >= 1}
    return fit_jackwerth(nodes, probabilities, 1.0, 0.0, **quotes)


def _stretched(market: Market, ratios: Array, mass: Array, power: Array) -> Array:
    ratios = jnp.maximum(ratios, jnp.finfo(ratios.dtype).eps) ** power
    return forwards(market) * ratios / (mass * ratios).sum()


def _terminal(row: tuple) -> Distribution:
    market, ratios, mass, fitted_years = row
    nodes = _stretched(market, ratios, mass, jnp.sqrt(market.years / fitted_years))
    return Distribution(nodes, mass * jnp.exp(-market.rate * market.years))


_SOLVE = Kernel(_solve, tile=1, chunk=32)
_WEIGHTS = Kernel(_weights, tile=1, chunk=8)
_TERMINAL = Kernel(_terminal, tile=16, chunk=256)


def _fit_terminal(folded: Folded, on_strikes: bool, advance: Advance) -> pd.DataFrame:
    history, status = folded.history, folded.screen(MOST_STRIKES)
    rows: dict[int, dict[str, Any]] = {}
    widths = np.where(status == "ok", bucket(history.counts, 64), 0)
    for width in np.unique(widths[widths > 0]):
        chosen = np.flatnonzero(widths == width)
        market = history.market(history.classes.iloc[chosen])
        bands = (folded.prices,) * 2 if on_strikes else folded.bands
        quotes = (folded.rows(x, chosen, width) for x in (history.strikes, *bands))
        settings = {"on_strikes": on_strikes}
        results = run_batch(_SOLVE, (market, *quotes), settings=settings, progress=advance)
        for place, (number, forward) in enumerate(zip(chosen, forwards(market), strict=True)):
            fit = jax.tree.map(lambda x, place=place: x[place], results)
            if fit.status in (Status.INVALID_INPUT, Status.NOT_CONVERGED):
                status[number] = Status.NO_SOLUTION.describe(
                    "the quadratic programme found no distribution; check the spot and the prices"
                )
                continue
            size = history.counts[number] if on_strikes else None
            rows[int(number)] = {
                "arbitrage": None if (note := fit.arbitrage.describe()) == "ok" else note,
                "largest_miss": float(np.abs(fit.misses).max()),
                "nodes": as_text(fit.nodes[:size] / forward),
                "probabilities": as_text(fit.probabilities[:size] / fit.probabilities[:size].sum()),
            }
    table = pd.DataFrame({"status": status, "converged": status == "ok"})
    return table.join(pd.DataFrame.from_dict(rows, orient="index"))


def _with_weights(folded: Folded, table: pd.DataFrame) -> pd.DataFrame:
    """Jackwerth's function for each class, from the same date's earlier expiries."""
    history, chosen = folded.history, np.flatnonzero(table["status"] == "ok")
    if not len(chosen):
        return table
    classes, (asset, cash) = history.classes, history.discounted
    years = classes["years"].to_numpy()
    first = classes.index - classes.groupby(["underlying", "date"]).cumcount()
    quotes = np.full((3, len(chosen), _EARLIER_QUOTES), np.nan, history.dtype)
    for place, number in enumerate(chosen):
        rows = np.arange(history.starts[first[number]], history.starts[number])
        shares = years[history.owner[rows]] / years[number]
        # The first few levels have too few nodes to say anything about a smile.
        rows = rows[(shares * STEPS >= 8) & (folded.prices[rows] > 0)]
        rows = rows[:: -(-len(rows) // _EARLIER_QUOTES) or 1]
        quotes[:, place, : len(rows)] = (
            cash[rows] / asset[rows],
            years[history.owner[rows]] / years[number],
            folded.prices[rows] / asset[rows],
        )
    terminal = (
        np.array(from_text(table[name].iloc[chosen]), history.dtype)
        for name in ("nodes", "probabilities")
    )
    result = run_batch(_WEIGHTS, (*terminal, *quotes))
    table = table.assign(weights=pd.Series(list(map(as_text, result.parameters)), chosen))
    table.loc[chosen, "converged"] = result.converged
    table.loc[chosen[~result.converged], "status"] = Status.NOT_CONVERGED.describe()
    return table


def _distribution(market: Market, fit: pd.DataFrame, years: Any) -> Distribution | None:
    if "nodes" not in fit:
        return None
    ratios, masses = from_text(fit["nodes"]), from_text(fit["probabilities"])
    sizes = np.array([0 if row is None else len(row) for row in ratios])
    # Every class has the same width, so that its sums do not depend on its neighbours.
    padded = np.zeros((2, len(fit), MOST_STRIKES), market.spot.dtype)
    padded[:, sizes == 0] = np.nan
    for row in np.flatnonzero(sizes):
        padded[:, row, : sizes[row]] = ratios[row], masses[row]
    return run_batch(_TERMINAL, (market, *padded, years.astype(market.spot.dtype)))


class BackwardFamily:
    """Quotes that allow arbitrage are named in `arbitrage`, and get the nearest sound fit."""

    methods: tuple[str, ...] = ("rubinstein", "jackwerth", "vdh")

    def estimate(
        self, history: History, methods: tuple[str, ...], settings: FitSettings, advance: Advance
    ) -> dict[str, Estimate]:
        folded, market = Folded(history), history.market()
        kinds = {method == "vdh" for method in methods}
        solved = {kind: _fit_terminal(folded, kind, advance) for kind in kinds}
        estimates = {}
        for method in methods:
            table = solved[method == "vdh"]
            table = _with_weights(folded, table) if method == "jackwerth" else table
            estimates[method] = Estimate(table, _distribution(market, table, market.years))
        return estimates

    def distributions(
        self,
        market: Market,
        fits: Mapping[str, pd.DataFrame],
        settings: FitSettings,
        advance: Advance,
    ) -> dict[str, Distribution]:
        found = {m: _distribution(market, fit, fit["years"].to_numpy()) for m, fit in fits.items()}
        return {method: value for method, value in found.items() if value is not None}

    def lattice(
        self, method: str, market: Market, fit: Mapping[str, Any], steps: int, settings: FitSettings
    ) -> Lattice:
        """The fit's own nodes decide the step count. `vol_shift`, if given, widens them."""
        ratios, mass = (jnp.asarray(fit[name]) for name in ("nodes", "probabilities"))
        # Brenner and Subrahmanyam's rule, on the straddle at the forward.
        vol = (mass * jnp.abs(ratios - 1)).sum() * jnp.sqrt(np.pi / 2 / fit["years"])
        power = jnp.sqrt(market.years / fit["years"]) * (1 + fit.get("vol_shift", 0) / vol)
        return rubinstein_tree(
            _stretched(market, ratios, mass, power),
            mass,
            market.years,
            market.rate,
            dividend_yield=market.dividend_yield,
            weights=fit["weights"] if method == "jackwerth" else None,
        )
