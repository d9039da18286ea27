"""Kernels for one class in NumPy, vectorised wherever the recursion allows."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import comb, ndtr


def implied_vols(
    spot: float,
    years: float,
    rate: float,
    strikes: np.ndarray,
    signs: np.ndarray,
    prices: np.ndarray,
) -> np.ndarray:
    """Newton's method from the inflection point, from where it converges monotonically."""
    cash = strikes * np.exp(-rate * years)
    valid = prices > np.maximum(signs * (spot - cash), 0)
    cash, signs, prices = cash[valid], signs[valid], prices[valid]
    moneyness = np.log(spot / cash)
    s = np.sqrt(2 * np.abs(moneyness)) + 1e-9
    for _ in range(60):
        d1 = moneyness / s + s / 2
        model = signs * (spot * ndtr(signs * d1) - cash * ndtr(signs * (d1 - s)))
        step = (model - prices) / (spot * np.exp(-d1 * d1 / 2) / np.sqrt(2 * np.pi))
        s = s - step
        if np.abs(step).max() < 1e-10:
            break
    vols = np.full(len(valid), np.nan)
    vols[valid] = s / np.sqrt(years)
    return vols


@cache
def _binomials(level: int) -> np.ndarray:
    return comb(level, np.arange(level + 1))


def derman_kani(
    spot: float, years: float, rate: float, a0: float, a1: float, b0: float, b1: float, steps: int
) -> np.ndarray:
    """The nodes, with the smile a0 + a1 K from the centre up and b0 + b1 K below."""
    dt = years / steps
    growth, floor = np.exp(rate * dt), max(0.01, 2 * abs(rate) * dt**0.5)
    tree, reach = np.zeros((steps + 1, steps + 1)), np.ones(1)
    tree[0, 0] = spot
    for n in range(steps):
        nodes, ups = tree[n, : n + 1], np.arange(n + 2)
        forwards, upper = nodes * growth, 2 * ups[:-1] >= n
        vols = np.maximum(np.where(upper, a0 + a1 * nodes, b0 + b1 * nodes), floor)
        jump = vols[:, None] * dt**0.5
        u, signs = np.exp(jump), np.where(upper, 1.0, -1.0)
        p = (growth - 1 / u) / (u - 1 / u)
        weights = _binomials(n + 1) * np.exp(ups * np.log(p / (1 - p)) + (n + 1) * np.log1p(-p))
        payoffs = signs[:, None] * (spot * np.exp(jump * (2 * ups - n - 1)) - nodes[:, None])
        options = (weights * np.maximum(payoffs, 0)).sum(axis=1)
        beyond = signs[:, None] * (ups[None, :-1] - ups[:-1, None]) > 0
        own = options - signs * ((beyond * (forwards - nodes[:, None])) @ reach)
        children = [0.0] * (n + 2)
        sweep(spot, nodes.tolist(), forwards.tolist(), reach.tolist(), own.tolist(), children)
        tree[n + 1, : n + 2] = children
        reach = _advance(reach, forwards, tree[n + 1, : n + 2])
    return tree


def make_sweep(compile_: Callable) -> Callable:
    """The sequential part of a level, in plain Python that numba can also compile."""

    @compile_
    def inside(value: float, low: float, high: float) -> float:
        return value if low < value < high else (low + high) / 2

    @compile_
    def solve(spot: float, s: list, f: list, reach: list, own: list, x: list) -> None:
        n = len(s) - 1
        m = (n + 1) // 2
        if n % 2:
            x[m] = inside(spot, f[m - 1], f[m])
        else:
            top = s[m] * (own[m] + reach[m] * s[m]) / (reach[m] * f[m] - own[m])
            x[m + 1] = inside(top, f[m], f[m + 1]) if n else top
            x[m] = inside(s[m] ** 2 / x[m + 1], f[m - 1], f[m]) if n else s[m] ** 2 / top
        for i in range(n // 2 + 1, n + 1):
            value = s[i] + (x[i] - s[i]) * own[i] / (own[i] - reach[i] * (f[i] - x[i]))
            if i < n:
                value = inside(value, f[i], f[i + 1])
            elif not value > f[i]:
                ratio = s[i] / s[i - 1]
                value = x[i] * ratio if x[i] * ratio > f[i] else f[i] * ratio**0.5
            x[i + 1] = value
        for i in range(m - 1, -1, -1):
            value = s[i] + (x[i + 1] - s[i]) * own[i] / (own[i] + reach[i] * (f[i] - x[i + 1]))
            if i > 0:
                value = inside(value, f[i - 1], f[i])
            elif not 0 < value < f[0]:
                ratio = s[0] / s[1]
                value = x[1] * ratio if x[1] * ratio < f[0] else f[0] * ratio**0.5
            x[i] = value

    return solve


sweep = make_sweep(lambda function: function)


def _advance(reach: np.ndarray, forwards: np.ndarray, children: np.ndarray) -> np.ndarray:
    rising = reach * (forwards - children[:-1]) / (children[1:] - children[:-1])
    later = np.zeros(len(children))
    later[:-1] = reach - rising
    later[1:] += rising
    return later


def prices(
    lower: np.ndarray,
    upper: np.ndarray,
    growth: float,
    alpha: float,
    beta: float,
    strikes: np.ndarray,
    signs: np.ndarray,
) -> np.ndarray:
    """European prices on the blended tree."""
    index = np.arange(len(lower))
    nodes = upper - np.where(2 * index > index[:, None], alpha, beta) * (upper - lower)
    gaps = np.diff(nodes[1:], axis=1)
    up = (nodes[:-1, :-1] * growth - nodes[1:, :-1]) / np.where(gaps == 0, 1, gaps)
    reach = np.zeros(len(lower))
    reach[0] = growth ** -len(up)
    for probabilities in up:
        rising = reach[:-1] * probabilities
        reach[:-1] -= rising
        reach[1:] += rising
    return np.maximum(signs[:, None] * (nodes[-1] - strikes[:, None]), 0) @ reach
