"""Sending each call and put to the cheapest kernel that prices it."""

import jax
import numpy as np

from pipelines.book.method import Method, fail_unsound
from pipelines.book.results import Results
from pipelines.book.table import Book
from trees import run_batch
from trees.batch import current_layout
from trees.vanilla.default_kernels import AMERICAN_TREE, FORMULA
from trees.vanilla.limits import NO_VARIANCE
from trees.vanilla.named_kernels import band_widths, named_kernel
from trees.vanilla.option import Option
from trees.vanilla.pricer import DEFAULT_STEPS


def price_vanillas(book: Book, rows: np.ndarray, method: Method, results: Results) -> None:
    """Price rows that share their exercise style and their padded number of dividends."""
    names = ("spot", "strike", "years", "rate", "vol", "dividend_yield")
    columns = [book.numbers[name][rows].astype(method.dtype, copy=False) for name in names]
    sign = book.flags["is_call"][rows].astype(method.dtype) * 2 - 1
    option = Option(*columns, sign, book.dividends(rows, method.dtype))  # type: ignore
    american = bool(book.flags["is_american"][rows[0]])
    if method.tree is None:
        _by_default(option, rows, american, method, results)
        return
    # Without chance a tree has no moves, but the price is plain enough.
    without_chance = (option.vol**2 * option.years < NO_VARIANCE) | (
        option.spot * option.strike == 0
    )
    if (certain := np.asarray(without_chance)).any():
        _by_default(*_those(option, rows, certain), american, method, results)
        option, rows = _those(option, rows, ~certain)
    european = np.ones(len(rows), bool)
    if american and option.dividends is None and method.tree != "jarrow-rudd":
        earned, forgone = _carry_rates(option)
        european = (earned <= 0) & (earned <= forgone)
    elif american:
        european = ~european
    _on_named_tree(*_those(option, rows, european), False, method, results)
    _on_named_tree(*_those(option, rows, ~european), True, method, results)


def _those(option: Option, rows: np.ndarray, chosen: np.ndarray) -> tuple[Option, np.ndarray]:
    if chosen.all():
        return option, rows
    positions = np.flatnonzero(chosen)
    return jax.tree.map(lambda column: column[positions], option), rows[positions]


def _carry_rates(option: Option) -> tuple[np.ndarray, np.ndarray]:
    """The rate that exercise starts to earn, and the one that it gives up."""
    call = option.sign > 0
    return (
        np.where(call, option.dividend_yield, option.rate),
        np.where(call, option.rate, option.dividend_yield),
    )


def _by_default(
    option: Option, rows: np.ndarray, american: bool, method: Method, results: Results
) -> None:
    settings = {"is_american": american, "with_greeks": method.greeks}
    values, exact = run_batch(FORMULA, option, settings=settings)
    results.fill(rows, values)
    counts = np.full(len(rows), method.steps) if method.steps else _steps_needed(option)
    layout = current_layout()
    for steps in np.unique(counts[~exact]).tolist():
        chosen = ~exact & (counts == steps)
        some, their_rows = _those(option, rows, chosen)
        found, stands = run_batch(
            AMERICAN_TREE[layout],
            (some, values[chosen, 0]),
            settings={"steps": steps, "with_greeks": method.greeks, "layout": layout},
        )
        results.fill(their_rows[stands], found[stands])


def _steps_needed(option: Option) -> np.ndarray:
    """Enough for about 0.002 per 100 of spot. Four times the steps leave an eighth of the error."""
    earned, forgone = _carry_rates(option)
    with np.errstate(all="ignore"):
        size = np.clip(np.where(option.sign > 0, 1, option.strike / option.spot), 1, 4)
        deviation = option.vol * np.sqrt(option.years)
        # The error grows with the carry over the option's life, and then with its variance.
        carry = np.maximum(np.abs(earned), np.abs(forgone) / 2) * option.years * size
        difficulty = 4 * carry * np.maximum(1, deviation / 2)
        # A strong drift away from exercise leaves all the value in a thin layer at the boundary.
        escape = np.clip((earned - forgone) * option.years / deviation, 0, 4)
        difficulty = np.maximum(difficulty, 5 * deviation * escape**3)
    if option.dividends is not None:
        # A dividend in the first few steps meets too few nodes.
        times = np.asarray(option.dividends.times)
        first = np.where(times > 0, times, np.inf).min(axis=1)
        difficulty = np.maximum(difficulty, (option.years / first / 32) ** 1.5)
    refinement = np.select([difficulty > 8, difficulty > 1], [16, 4], 1)
    return (DEFAULT_STEPS - 1) * refinement + 1


def _on_named_tree(
    option: Option, rows: np.ndarray, american: bool, method: Method, results: Results
) -> None:
    """Try the narrowest band first. The kernel says which rows need a wider one."""
    tree, steps, layout = method.tree, method.steps, current_layout()
    assert tree is not None and steps is not None
    widths = band_widths(tree, steps, option.dividends is not None) if american else [None]
    settings = {"tree": tree, "steps": steps, "with_greeks": method.greeks, "layout": layout}
    needed = np.zeros(len(rows), np.int32)
    if len(widths) > 2:
        # Exercise that starts far from the strike all but rules out the narrowest.
        earned, forgone = _carry_rates(option)
        needed[forgone > earned] = widths[1] or 0
    for width in widths:
        if not (chosen := (needed >= 0) & (needed <= (width or 0))).any():
            continue
        some, their_rows = _those(option, rows, chosen)
        found = run_batch(named_kernel(steps, layout), some, settings=settings | {"width": width})
        results.fill(their_rows, found.values)
        unsound, lost = _those(some, their_rows, ~found.sound)
        fail_unsound(results, lost, tree, steps, (unsound.years, unsound.drift, unsound.vol))
        too_narrow = found.sound & (found.width_needed > (width or 0))
        needed[chosen] = np.where(too_narrow, found.width_needed, -1)
