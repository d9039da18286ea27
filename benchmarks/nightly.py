"""`smiletree calibrate` on a long simulated history: memory, growth, and the cost of one more day.

    python -m benchmarks.nightly [--classes 30000] [--methods dk,pc1,pc2] [--one-file]

Each size runs in a process of its own. Start-up (imports, tracing and compiling) is timed apart,
on one day's quotes. Peak memory includes it.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

EXPIRIES = 12


def deliver(folder: Path, days: int, one_file: bool) -> None:
    """Write `days` days to `quotes/`, and in `late/` what arrives on the next night."""
    from pipelines.files import write_table
    from pipelines.simulate import simulate_quotes

    history = simulate_quotes(days + 1, expiries=EXPIRIES)
    last = history["date"].max()
    write_table(history[history["date"] == last], folder / "start-up.csv")
    if one_file:
        write_table(history[history["date"] < last], folder / "quotes/all.csv")
        write_table(history, folder / "late/all.csv")
        return
    for day, quotes in history.groupby("date"):
        write_table(quotes, folder / ("late" if day == last else "quotes") / f"{day:%Y-%m-%d}.csv")


def measure(folder: Path, settings: dict[str, Any]) -> tuple[dict[str, np.ndarray], float]:
    """The elapsed and processor seconds of each stage, and the peak memory in GB."""
    seconds, began = {}, clocks()
    from pipelines.nightly import update_store
    from pipelines.runtime import enable_compilation_cache

    enable_compilation_cache()
    update_store(folder / "start-up.csv", folder / "scratch", **settings)
    seconds["start-up"] = clocks() - began
    for stage in ("full run", "rerun", "added day"):
        if stage == "added day":
            for file in (folder / "late").iterdir():
                file.replace(folder / "quotes" / file.name)
        began = clocks()
        run = update_store(folder / "quotes", folder / "store", **settings)
        seconds[stage] = clocks() - began
        assert run.fitted == {"full run": run.classes, "rerun": 0, "added day": EXPIRIES}[stage], (
            run
        )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def clocks() -> np.ndarray:
    return np.array([time.perf_counter(), time.process_time()])


def in_new_process(function: Any, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--classes", type=int, nargs="+", default=[3000, 30000])
    parser.add_argument("--methods", help="by default, those of the command")
    parser.add_argument("--one-file", action="store_true", help="one growing file, not one a day")
    given = parser.parse_args()
    settings = {"methods": given.methods} if given.methods else {}
    for classes in given.classes:
        days = max(classes // EXPIRIES, 1)
        with tempfile.TemporaryDirectory() as name:
            in_new_process(deliver, Path(name), days, given.one_file)
            seconds, peak = in_new_process(measure, Path(name), settings)
        print(f"{days * EXPIRIES:,} classes of 76 options, {days:,} days: peak {peak:.2f} GB")
        print(f"{'':24}{'elapsed':>10}{'processor':>10}")
        rows = {f"{stage}, s": values for stage, values in seconds.items()}
        rows["a class, ms"] = 1000 * seconds["full run"] / (days * EXPIRIES)
        rows["added day / full run, %"] = 100 * seconds["added day"] / seconds["full run"]
        for label, (elapsed, processor) in rows.items():
            print(f"{label:24}{elapsed:10.2f}{processor:10.2f}", flush=True)


if __name__ == "__main__":
    main()
