"""A million Black-Scholes implied volatilities, beside a QuantLib loop and fast-vollib."""

import argparse
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import QuantLib as ql

from pipelines.runtime import computing
from trees import Kernel, black_scholes, implied_vol, run_batch

SPOT, RATE = 100.0, 0.03

_FAST_VOLLIB = """
import sys, time, numpy as np, fast_vollib
price, strike, years, is_call, vol = np.load(sys.argv[1])
flags = np.where(is_call > 0, "c", "p")
for backend in ("numpy", "numba", "jax"):
    seconds = []
    for _ in range(3):
        started = time.perf_counter()
        found = fast_vollib.fast_implied_volatility(
            price, 100.0, strike, years, 0.03, flags, return_as="numpy", backend=backend
        )
        seconds.append(time.perf_counter() - started)
    print(backend, min(seconds), np.abs(found - vol).max())
"""


def invert(row: tuple) -> object:
    price, strike, years, is_call = row
    return implied_vol(price, SPOT, strike, years, RATE, is_call=is_call).vol


def quantlib(*columns: np.ndarray) -> np.ndarray:
    price, strike, years, is_call = columns
    discount, kind = np.exp(-RATE * years), np.where(is_call, ql.Option.Call, ql.Option.Put)
    rows = zip(*(x.tolist() for x in (kind, strike, SPOT / discount, price, discount)), strict=True)
    solve, no_guess = ql.blackFormulaImpliedStdDev, ql.nullDouble()
    return np.array([solve(*row, 0.0, no_guess, 1e-10) for row in rows]) / np.sqrt(years)


def timed(work: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quotes", type=int, default=1_000_000)
    parser.add_argument("--fast-vollib", metavar="PYTHON", help="an interpreter that has it")
    arguments = parser.parse_args()
    rng = np.random.default_rng(0)
    vol, years, score = rng.uniform([0.1, 0.02, -3], [0.6, 3, 3], (arguments.quotes, 3)).T
    strike, is_call = SPOT * np.exp(score * vol * np.sqrt(years)), rng.random(len(vol)) < 0.5
    with computing():
        price = np.asarray(black_scholes(SPOT, strike, years, RATE, vol, is_call=is_call))
        rows = price, strike, years.copy(), is_call
        kernel = Kernel(invert, tile=1024, chunk=65536)
        runs = [timed(lambda: run_batch(kernel, rows)) for _ in range(6)]
    ours = min(seconds for seconds, _ in runs)
    results = [(f"smiletree, {os.cpu_count()} threads", ours, np.abs(runs[0][1] - vol).max())]
    seconds, found = timed(lambda: quantlib(*rows))
    results.append(
        (f"QuantLib {ql.__version__} loop, 1 thread", seconds, np.abs(found - vol).max())
    )
    if arguments.fast_vollib:
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder, "quotes.npy"), np.stack([*rows, vol]))
            lines = subprocess.check_output(
                [arguments.fast_vollib, "-c", _FAST_VOLLIB, path], text=True
            )
        for backend, seconds, error in map(str.split, lines.splitlines()):
            results.append((f"fast-vollib on {backend}", float(seconds), float(error)))
    print(f"{len(vol):,} quotes, float64. Compilation: {runs[0][0] - ours:.1f} s")
    for name, seconds, error in results:
        print(
            f"{name:32} {seconds:7.3f} s {seconds / ours:6.1f} times ours  worst error {error:.0e}"
        )


if __name__ == "__main__":
    main()
