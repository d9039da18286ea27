"""The whole backtest at the DAX paper's size, beside per-class NumPy and numba loops.

Each contender runs in a process of its own, one after another, from a quotes table in memory to
the summary. Imports are not timed, nor is numba's compilation.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from importlib import import_module

import pandas as pd

from pipelines import simulate_quotes

METHODS = ("dk", "pc1", "pc2")


def history(classes: int) -> pd.DataFrame:
    """Six expiries a day, each of 76 options."""
    return simulate_quotes(-(-classes // 6), expiries=6, strikes=38).iloc[: classes * 76]


def measure(contender: str, classes: int, repeats: int) -> dict:
    quotes = history(classes)
    if contender == "smiletree":
        from pipelines import backtest
        from pipelines.runtime import enable_compilation_cache

        enable_compilation_cache()

        def run(table: pd.DataFrame) -> pd.DataFrame:
            return backtest(table, methods=METHODS).summary.set_index(["method", "sample"])
    else:
        from benchmarks import backtest_loops

        kernels = import_module(f"benchmarks.backtest_{contender}")

        def run(table: pd.DataFrame) -> pd.DataFrame:
            return backtest_loops.run(table, kernels)

        run(history(12))
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        summary = run(quotes)
        seconds.append(time.perf_counter() - started)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    return {"seconds": seconds, "megabytes": megabytes, "sse": summary["sse"].sort_index().tolist()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--classes", type=int, default=2882)
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    size = arguments.classes
    if arguments.measure:
        print(json.dumps(measure(arguments.measure[0], size, int(arguments.measure[1]))))
        return

    with tempfile.TemporaryDirectory() as cache:
        # BLAS threads only spin on matrices this small, which would slow the loops down.
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": cache, "OPENBLAS_NUM_THREADS": "1"}

        def launch(contender: str, classes: int, repeats: int) -> dict:
            command = [sys.executable, "-m", "benchmarks.backtest", "--classes", str(classes)]
            command += ["--measure", contender, str(repeats)]
            return json.loads(subprocess.check_output(command, env=environment))

        cold, warm = launch("smiletree", size, 1), launch("smiletree", size, 4)
        large = launch("smiletree", 10 * size, 2)
        loops = {"numba": launch("numba", size, 2), "numpy": launch("numpy", size, 1)}

    first, again = warm["seconds"][0], min(warm["seconds"][1:])
    print(f"{size:,} classes of 76 options, 25 and 26 steps, float64, {', '.join(METHODS)}")
    print(f"smiletree, {os.cpu_count()} threads:")
    print(f"  empty cache                {cold['seconds'][0]:7.2f} s")
    print(f"  warm cache, new process    {first:7.2f} s")
    print(f"  again in that process      {again:7.2f} s   peak {warm['megabytes']:.0f} MB")
    tenfold = large["seconds"][1]
    print(
        f"  ten times the size, again  {tenfold:7.2f} s   {tenfold / again:.1f} times the time",
        end="",
    )
    print(f", peak {large['megabytes']:.0f} MB")
    for name, loop in loops.items():
        seconds = min(loop["seconds"])
        gap = max(abs(a / b - 1) for a, b in zip(loop["sse"], warm["sse"], strict=True))
        print(f"{name} and SciPy, 1 thread: {seconds:.1f} s, mean SSE within {gap:.1e} of ours")
        print(f"  smiletree is {seconds / first:.1f} times as fast in a new process", end="")
        print(f", {seconds / again:.1f} times again")


if __name__ == "__main__":
    main()
