"""Every date's fit as one batch, and the trees and statuses that come out of it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from calibrate.rates import fit_bdt, fit_ho_lee, rate_quotes
from pipelines.errors import InputError
from pipelines.rates.blocks import in_blocks, in_precision
from pipelines.rates.building import (
    Progress,
    assemble,
    bdt_failure,
    build_bdt,
    check_shift_and_pi,
    counting,
)
from pipelines.rates.grid import CurveGrid, levels_for
from pipelines.rates.quotes import QuoteRows
from pipelines.rates.tree_set import Model, RateTrees, check_model
from trees import Kernel, Status, run_batch

MAX_FITTED_STEPS = 1000
MAX_QUOTES_A_DATE = 2000

_ADVICE: dict[int, str] = {
    Status.TOO_FEW_QUOTES: "every usable quote has weight 0",
    Status.NONPOSITIVE_FORWARD_RATE: "a forward rate is not positive; drop --nonnegative",
}


@dataclass(frozen=True)
class FitSettings:
    """What to fit, as `calibrate_rates` takes it."""

    model: Model
    errors: str
    pi: float | None
    nonnegative: bool
    shift: float
    smoothness: float | None
    yield_vols: bool

    def __post_init__(self) -> None:
        check_model(self.model)
        check_shift_and_pi(self.model, self.shift, self.pi)
        if self.errors not in ("relative", "absolute"):
            raise InputError(f"--errors must be relative or absolute, not {self.errors!r}")
        if self.smoothness is not None and not 0 <= self.smoothness < math.inf:
            raise InputError(f"--smoothness must be zero or positive, not {self.smoothness:g}")
        if self.model == "bdt" and self.nonnegative:
            raise InputError("--nonnegative is for Ho-Lee; unshifted BDT rates are always positive")
        if self.model == "ho-lee" and (self.smoothness is not None or self.yield_vols):
            raise InputError("--smoothness and --yield-vols are for BDT; Ho-Lee has one volatility")


@dataclass(frozen=True)
class Fits:
    """`results` has a row for each of the fitted `days`, and `prices` one for each quote."""

    days: np.ndarray
    results: dict[str, Any]
    prices: np.ndarray
    horizons: np.ndarray  # by date: the steps that its quotes span
    status: np.ndarray  # by date


def fit_dates(
    quotes: QuoteRows,
    market: np.ndarray,
    day: np.ndarray,
    curves: CurveGrid,
    settings: FitSettings,
    dtype: np.dtype,
    progress: Progress | None,
) -> Fits:
    """Fit each date that has a good quote."""
    rows, per_year = quotes.instruments, curves.steps_per_year
    good = rows.status == ""
    blocks, horizons = in_blocks(day, good), np.zeros(len(curves.dates), int)
    np.maximum.at(horizons, day[good], levels_for(np.asarray(rows.terms.years)[good], per_year))
    days, steps, most = blocks.groups, max(int(horizons.max()), 2), blocks.live.sum(axis=1).max()
    if steps > MAX_FITTED_STEPS or most > MAX_QUOTES_A_DATE:
        raise InputError(
            f"a fit takes at most {MAX_FITTED_STEPS} steps and {MAX_QUOTES_A_DATE} quotes a date, "
            f"not {steps} and {most}; lower --steps-per-year or drop quotes"
        )
    scalars = {
        "dt": 1 / per_year,
        "shift": settings.shift,
        "pi": settings.pi,
        "smoothness": settings.smoothness,
    }
    batch: dict[str, Any] = {
        name: np.full(len(days), x, float) for name, x in scalars.items() if x is not None
    }
    batch["relative"] = np.full(len(days), settings.errors == "relative")
    batch["discounts"] = curves.padded(steps, horizons)[days]
    batch["terms"], batch["prices"] = blocks.gather((rows.terms, market))
    batch["weights"] = blocks.gather(quotes.weights) * blocks.live
    static = {
        "model": settings.model,
        "nonnegative": settings.nonnegative,
        "yield_vols": settings.yield_vols,
        "on_levels": rows.on_levels(per_year),
    }
    results = run_batch(
        _FIT, in_precision(batch, dtype), settings=static, progress=counting(progress, len(days))
    )

    status = curves.status.copy()
    status[status == "ok"] = Status.TOO_FEW_QUOTES.describe("no quote of this date is usable")
    for block, (index, code) in enumerate(zip(days, results["status"], strict=True)):
        status[index] = Status(code).describe(_ADVICE.get(code))
        if settings.model == "bdt" and code in (
            Status.NONPOSITIVE_FORWARD_RATE,
            Status.NO_SOLUTION,
        ):
            level = results["solved"][block]
            status[index] = bdt_failure(
                curves, index, level, code, horizons[index], settings.yield_vols
            )
    kept = np.isin(results["status"], [Status.OK, Status.NOT_CONVERGED])
    prices = blocks.scatter(np.where(kept[:, None], results["prices"], np.nan), len(day))
    return Fits(
        days[kept], {name: x[kept] for name, x in results.items()}, prices, horizons, status
    )


def fitted_trees(
    fits: Fits, curves: CurveGrid, settings: FitSettings, dtype: np.dtype
) -> RateTrees:
    """Each tree goes on to its curve's end at its last volatility, unless a bound forbids it."""
    days, levels = fits.days, np.zeros_like(curves.levels)
    levels[days] = (fits.horizons if settings.nonnegative else curves.levels)[days]
    vols, pi = np.full(curves.discounts.shape, np.nan), np.full(len(levels), 0.5)
    read = np.minimum(np.arange(curves.discounts.shape[1]), fits.horizons[days, None] - 1)
    vols[days] = np.take_along_axis(fits.results["vols"], read, axis=1)
    pi[days] = fits.results.get("pi", 0.5)
    curves = replace(curves, levels=levels, status=fits.status)
    built = build_bdt(curves, vols, settings.shift, dtype) if settings.model == "bdt" else None
    return assemble(settings.model, curves, vols, pi, settings.shift, built)


def _fit_date(
    row: dict[str, Any], *, model: str, nonnegative: bool, yield_vols: bool, on_levels: bool
) -> dict[str, Any]:
    quotes = rate_quotes(
        row["terms"], row["prices"], weights=row["weights"], relative=row["relative"]
    )
    inputs = row["discounts"], row["dt"], quotes
    fit: Any
    if model == "bdt":
        fit = fit_bdt(
            *inputs,
            yield_vols=yield_vols,
            smoothness=row.get("smoothness"),
            shift=row["shift"],
            on_levels=on_levels,
        )
        own = {
            "vols": fit.tree.vols,
            "solved": fit.tree.solved_levels(),
            "smoothness": fit.smoothness,
        }
    else:
        fit = fit_ho_lee(*inputs, pi=row.get("pi"), nonnegative=nonnegative, on_levels=on_levels)
        own = {
            "vols": jnp.full_like(row["discounts"], fit.vol),
            "pi": fit.pi,
            "delta": fit.delta,
            "vol": fit.vol,
        }
        if "pi" not in row:
            own |= {
                "profile": jnp.stack(fit.profile, axis=1),
                "best_pi": fit.best_pi,
                "pi_identified": fit.pi_identified,
            }
            own["pi_low"], own["pi_high"] = fit.pi_range
    return own | {
        "prices": fit.prices,
        "rms_error": fit.error,
        "at_bound": fit.at_bound,
        "status": fit.status,
    }


_FIT = Kernel(_fit_date, tile=1, chunk=8)
