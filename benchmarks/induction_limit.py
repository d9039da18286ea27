"""How close the CRR kernel comes to the most multiply-adds that this CPU can do."""

import numba
import numpy as np

from benchmarks.american_peers import TERMS, american_puts, per_row
from pipelines.runtime import computing
from trees import run_batch
from trees.vanilla.named_kernels import band_widths, named_kernel
from trees.vanilla.option import Option

STEPS, ROWS = 256, 262_144
LANES, DEPTH, REPEATS = 512, 8, 400_000


@numba.njit(parallel=True, fastmath={"contract"})
def multiply_adds(threads: int, scale: float) -> float:
    """Short independent chains on an array in the first cache, so that nothing else limits them."""
    total = 0.0
    for _thread in numba.prange(threads):
        values = np.linspace(0, 1, LANES)
        for _ in range(REPEATS):
            for lane in range(LANES):
                value = values[lane]
                for _ in range(DEPTH):
                    value = value * scale + 1.0
                values[lane] = value
        total += values.sum()
    return total


def main() -> None:
    threads, width = numba.get_num_threads(), band_widths("crr", STEPS, False)[0]
    book = american_puts(ROWS).assign(dividend_yield=0.0)
    option = Option(*book[TERMS].to_numpy().T, np.full(ROWS, -1.0))
    settings = {
        "tree": "crr",
        "steps": STEPS,
        "width": width,
        "with_greeks": False,
        "layout": "cpu",
    }
    kernel, peaks, times = named_kernel(STEPS, "cpu"), [], []
    with computing():
        for _ in range(6):
            micros = per_row(lambda _: multiply_adds(threads, 0.5), book, runs=1)[0] * ROWS
            peaks.append(threads * LANES * DEPTH * REPEATS / micros / 1e3)
            times.append(
                per_row(lambda _: run_batch(kernel, option, settings=settings).values, book, 1)[0]
            )
    peak, nodes = max(peaks), width * STEPS / min(times) / 1e3
    print(f"{threads} threads: {peak:.1f} billion float64 multiply-adds a second at most")
    print(
        f"Kernel with its set-up: {min(times):.2f} us an option, {nodes:.2f} billion nodes a second"
    )
    print(f"The band holds {width * STEPS} of the triangle's {STEPS * (STEPS + 1) // 2} nodes")
    # A node is a multiply, a multiply-add and a maximum. Two fused levels compute three nodes.
    print(f"Needed work: {3 * nodes / peak:.0%} of the limit. Work done: {4.5 * nodes / peak:.0%}")


if __name__ == "__main__":
    main()
