"""The backtest as a loop over classes, with SciPy's optimisers: the peers of `backtest.py`.

`run(quotes, kernels)` takes its numerical kernels from `backtest_numpy` or `backtest_numba`.
"""

from types import ModuleType

import numpy as np
import pandas as pd
from scipy.optimize import minimize, minimize_scalar

STEPS = (25, 26)


def run(quotes: pd.DataFrame, kernels: ModuleType) -> pd.DataFrame:
    """Mean SSE, SSRPE and MISP by method and sample."""
    strike, price, spot, rate = (quotes[c].to_numpy() for c in ("strike", "price", "spot", "rate"))
    sign = np.where(quotes["type"] == "call", 1.0, -1.0)
    previous: dict[pd.Timestamp, tuple] = {}
    rows = []
    for (date, expiry), at in sorted(quotes.groupby(["date", "expiry"]).indices.items()):
        market = (spot[at[0]], (expiry - date).days / 365, rate[at[0]])
        options = (strike[at], sign[at], price[at])
        vols = kernels.implied_vols(*market, *options)
        smiles = [_line(strike[at], vols, sign[at] == side) for side in (1, -1)]
        trees = _Trees(kernels, market, smiles, options)
        shares = trees.fit()
        rows += trees.score("in", shares)
        if expiry in previous and (date - previous[expiry][0]).days <= 5:
            _, old_smiles, old_shares = previous[expiry]
            rows += _Trees(kernels, market, old_smiles, options).score("out", old_shares)
        previous[expiry] = (date, smiles, shares)
    table = pd.DataFrame(rows, columns=["method", "sample", "sse", "ssrpe", "misp"])
    return table.groupby(["method", "sample"]).mean()


def _line(strikes: np.ndarray, vols: np.ndarray, chosen: np.ndarray) -> tuple[float, float]:
    chosen = chosen & np.isfinite(vols)
    x, y = strikes[chosen], vols[chosen]
    offsets = x - x.mean()
    slope = offsets @ y / (offsets @ offsets)
    return y.mean() - slope * x.mean(), slope


class _Trees:
    def __init__(self, kernels: ModuleType, market: tuple, smiles: list, options: tuple) -> None:
        self.kernels, self.options, (call, put) = kernels, options, smiles
        self.growths = [np.exp(market[2] * market[1] / steps) for steps in STEPS]
        self.mixed, self.intervals = [], []
        for steps in STEPS:
            mixed, calls, puts = (
                kernels.derman_kani(*market, *upper, *lower, steps)
                for upper, lower in ((call, put), (call, call), (put, put))
            )
            self.mixed.append((mixed, mixed))
            self.intervals.append((np.minimum(calls, puts), np.maximum(calls, puts)))

    def errors(self, trees: list, alpha: float, beta: float) -> np.ndarray:
        strikes, signs, prices = self.options
        first, second = (
            self.kernels.prices(*bounds, growth, alpha, beta, strikes, signs)
            for bounds, growth in zip(trees, self.growths, strict=True)
        )
        return (first + second) / 2 - prices

    def loss(self, alpha: float, beta: float) -> float:
        errors = self.errors(self.intervals, alpha, beta)
        return errors @ errors

    def fit(self) -> dict[str, tuple[float, float]]:
        inner = minimize_scalar(lambda a: self.loss(a, a), bounds=(0, 1), options={"xatol": 1e-3})
        _, alpha = min((inner.fun, inner.x), *((self.loss(a, a), a) for a in (0.0, 1.0)))
        both = minimize(lambda x: self.loss(*x), [alpha, alpha], bounds=[(0, 1)] * 2, tol=1e-6)
        return {"dk": (0.0, 0.0), "pc1": (alpha, alpha), "pc2": tuple(both.x)}

    def score(self, sample: str, shares: dict[str, tuple[float, float]]) -> list[tuple]:
        rows = []
        for method, (alpha, beta) in shares.items():
            errors = self.errors(self.mixed if method == "dk" else self.intervals, alpha, beta)
            relative, count = errors / self.options[2], len(errors)
            misp = relative.sum() / np.abs(relative).sum()
            rows.append(
                (method, sample, errors @ errors / count, relative @ relative / count, misp)
            )
        return rows
