"""American puts through `price_book` in float64, beside QuantLib, FinancePy and numba."""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
import pandas as pd
import QuantLib as ql

from benchmarks.american_peers import (
    TERMS,
    american_puts,
    financepy,
    in_turns,
    numba_crr,
    per_row,
    quantlib,
)
from pipelines import price_book
from pipelines.runtime import core_count

STEPS = 256
TARGET_ERROR = 1e-3
QUANTLIB_TREES = ("crr", "jr", "eqp", "trigeorgis", "tian", "lr", "joshi4")


def ours(book: pd.DataFrame, **options: Any) -> pd.Series:
    return price_book(book, **options)["price"]


def first_call(book: pd.DataFrame, **options: Any) -> float:
    started = time.perf_counter()
    ours(book[:2000], **options)
    return time.perf_counter() - started


def quantlib_tree(book: pd.DataFrame, name: str, steps: int) -> list[float]:
    return quantlib(book, lambda process: ql.BinomialVanillaEngine(process, name, steps))


def quantlib_qdfp(book: pd.DataFrame, scheme: Any) -> list[float]:
    return quantlib(book, lambda process: ql.QdFpAmericanEngine(process, scheme))


def same_tree(book: pd.DataFrame, python: str | None) -> None:
    options = {"tree": "crr", "steps": STEPS}
    print(f"{STEPS} CRR steps; first call {first_call(book, **options):.1f} s")
    rows = np.ascontiguousarray(book[TERMS].to_numpy())
    works = partial(ours, **options), lambda _: numba_crr(rows, STEPS)
    (own, prices), looped = in_turns(works, book, 7)
    print(f"  {'smiletree':24}{own:9.2f} us")
    peers = {
        f"numba, {numba.get_num_threads()} threads": looped,
        "QuantLib, 1 thread": per_row(partial(quantlib_tree, name="crr", steps=STEPS), book[:500]),
    }
    if python:
        peers["FinancePy, 1 thread"] = financepy(python, book[:500], STEPS)
    for name, (micros, theirs) in peers.items():
        gap = np.abs(theirs - prices[: len(theirs)]).max()
        print(f"  {name:24}{micros:9.2f} us {micros / own:7.2f} x   differs by {gap:.0e}")


def same_error(book: pd.DataFrame, sample: int) -> None:
    small = book[:sample]
    truth = np.array(quantlib_qdfp(small, ql.QdFpLegendreScheme(45, 10, 25, 90)))

    def error(prices: Any) -> float:
        return float(np.sqrt(np.mean((np.asarray(prices)[:sample] - truth) ** 2)))

    def report(name: str, micros: float, prices: Any) -> None:
        print(f"  {name:32}{micros:9.2f} us {micros / own:8.2f} x   RMS {error(prices):.1e}")

    print(f"To an RMS error of {TARGET_ERROR:g} over {sample} puts")
    steps = next(n for n in (65, 97, 129, 257) if error(ours(small, steps=n)) <= TARGET_ERROR)
    own, prices = per_row(partial(ours, steps=steps), book[:50_000])
    report(f"smiletree, {steps} steps", own, prices)
    report("smiletree, default", *per_row(ours, book[:20_000]))
    # Error falls as 1 / steps and time grows as steps squared, so a short trial finds the best.
    runs = {n: per_row(partial(quantlib_tree, name=n, steps=301), small, 1) for n in QUANTLIB_TREES}
    trial = {name: error(prices) for name, (_, prices) in runs.items()}
    best = min(trial, key=lambda name: runs[name][0] * trial[name] ** 2)
    for name, run in runs.items():
        report(f"QuantLib {name}, 301 steps", *run)
    steps = int(0.95 * 301 * trial[best] / TARGET_ERROR) | 1
    while True:
        micros, prices = per_row(partial(quantlib_tree, name=best, steps=steps), small, runs=1)
        if error(prices) <= TARGET_ERROR:
            break
        steps = int(1.03 * steps) | 1
    report(f"QuantLib {best}, {steps} steps", micros, prices)
    for name in ("fast", "accurate"):
        scheme = getattr(ql.QdFpAmericanEngine, f"{name}Scheme")()
        report(f"QuantLib QdFp, {name}", *per_row(partial(quantlib_qdfp, scheme=scheme), small))


def with_greeks(book: pd.DataFrame) -> None:
    print("Price with five Greeks")
    for name, options, count in (("crr", {"tree": "crr"}, len(book)), ("default", {}, 20_000)):
        compiling = [first_call(book, greeks=flag, **options) for flag in (False, True)]
        works = [partial(ours, greeks=flag, **options) for flag in (False, True)]
        (alone, _), (both, _) = in_turns(works, book[:count], 4)
        print(
            f"  {name:10}{alone:8.2f} us alone {both:8.2f} us with Greeks {both / alone:6.2f} x"
            f"   first calls {compiling[0]:.1f} and {compiling[1]:.1f} s"
        )


def memory() -> None:
    """The command, from CSV to CSV, in a process of its own."""
    with tempfile.TemporaryDirectory() as folder:
        book, out = Path(folder) / "book.csv", Path(folder) / "priced.csv"
        american_puts(1_000_000).to_csv(book, index=False)
        command = [sys.executable, "-m", "pipelines", "price", book, "--out", out]
        started = time.perf_counter()
        subprocess.run(
            [*command, "--tree", "crr", "--greeks"], check=True, stdout=subprocess.DEVNULL
        )
        seconds = time.perf_counter() - started
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit / 1e9
    print(f"A million rows with Greeks, CSV to CSV: {seconds:.1f} s, peak {peak:.2f} GB")


def main() -> None:
    parts = ("tree", "error", "greeks", "memory")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--rows", type=int, default=200_000)
    parser.add_argument("--sample", type=int, default=300, help="puts whose error is measured")
    parser.add_argument("--financepy-python", help="an interpreter that has FinancePy")
    arguments = parser.parse_args()
    book = american_puts(arguments.rows)
    print(f"smiletree runs on {core_count()} cores. Times are per option; x is a peer's over ours.")
    # Memory comes first, because a child's peak starts from its parent's size.
    for part, run in (
        ("memory", memory),
        ("tree", partial(same_tree, book, arguments.financepy_python)),
        ("error", partial(same_error, book, arguments.sample)),
        ("greeks", partial(with_greeks, book)),
    ):
        if arguments.only in (None, part):
            run()


if __name__ == "__main__":
    main()
