"""From a curve file to discount factors, for every date in it."""

import math
from typing import Literal

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from calibrate.rates import fit_hull_white, fit_nelson_siegel, fit_spline
from pipelines.errors import InputError
from pipelines.files import ReadOptions
from pipelines.rates.blocks import in_blocks, in_precision
from pipelines.rates.curve_layouts import read_bonds
from pipelines.rates.tables import Source, complain
from pipelines.runtime import computing
from trees import Kernel, Status, run_batch
from trees.rates import bond_cash_flows, bootstrap
from trees.rates.curves import DATE_TOLERANCE

CurveMethod = Literal["bootstrap", "spline", "nelson-siegel", "hull-white"]

_FAMILIES = {"nelson-siegel": fit_nelson_siegel, "hull-white": fit_hull_white}


def read_curve(
    source: Source,
    *,
    method: CurveMethod = "bootstrap",
    options: ReadOptions | None = None,
    precision: str = "float64",
) -> pd.DataFrame:
    """A table of `years, discount, status`, with `date` first if the source has dates.

    The source, a file or a DataFrame, holds discount factors, zero rates, par rates, a list of
    bills, deposits, bonds and swaps, or the US Treasury's daily par yields. A date without a
    curve has one row, whose status says why.

    Args:
        method: `bootstrap` reprices every quote, with flat forward rates between maturities. The
            others fit a smooth curve, give it monthly, and add its largest `price_error`.

    Raises:
        InputError: no date has a curve.
    """
    if method not in ("bootstrap", "spline", *_FAMILIES):
        raise InputError(
            "the curve method must be bootstrap, spline, nelson-siegel or hull-white, not "
            f"{method!r}"
        )
    with computing():
        bonds, name = read_bonds(source, options or ReadOptions())
    days, day = np.unique(bonds["date"].to_numpy().view("i8"), return_inverse=True)
    bonds = bonds.assign(day=day).sort_values(["day", "years"], kind="stable")
    bonds = bonds.drop_duplicates(["day", "years", "coupon", "price", "status"])
    bonds = bonds[(bonds["years"] != 0) | (bonds["status"] != "")]
    day, years, lines = (bonds[column].to_numpy() for column in ("day", "years", "line"))
    problems = bonds["status"].to_numpy(object, copy=True)
    if method == "bootstrap":
        twice = (np.diff(day, prepend=-1) == 0) & (np.diff(years, prepend=0) < 1e-9)
        advice = "keep one, or fit a smooth curve such as spline"
        complain(
            problems,
            twice,
            lambda row: Status.INVALID_INPUT.describe(
                f"lines {lines[row - 1]} and {lines[row]} both mature in {years[row]:g} years; "
                f"{advice}"
            ),
        )
    status = np.full(len(days), Status.INVALID_INPUT.describe("no maturity is after today"), object)
    status[day] = "ok"
    bad = np.flatnonzero(problems != "")[::-1]
    status[day[bad]] = problems[bad]

    points = bonds.iloc[:0].assign(discount=0.0)[["day", "years", "discount"]]
    if (status == "ok").any():
        with computing(precision) as dtype:
            points = _solve(bonds[status[day] == "ok"], method, status, dtype)
    failed = np.flatnonzero(status != "ok")
    if len(failed) == len(days):
        raise InputError(f"{name}: {reason(status[0])}")
    points = points[status[points["day"]] == "ok"].set_index("day")
    points = pd.concat([points, pd.DataFrame(index=failed)]).sort_index(kind="stable")
    curve = points.assign(status=status[points.index])
    if not np.isnat(when := days.view("datetime64[ns]")).all():
        curve.insert(0, "date", when[points.index])
    return curve.reset_index(drop=True)


def reason(status: str) -> str:
    """A status without its code, for the message of an error."""
    return status.partition(": ")[2]


def _solve(bonds: pd.DataFrame, method: str, status: np.ndarray, dtype: np.dtype) -> pd.DataFrame:
    """`day, years, discount` of each curve. Failures are written into `status`."""
    if method == "bootstrap" and not bonds["coupon"].any():
        return bonds[["day", "years", "price"]].rename(columns={"price": "discount"})
    blocks = in_blocks(bonds["day"].to_numpy(), np.ones(len(bonds), bool))
    terms = blocks.gather([bonds[c].to_numpy() for c in ("years", "coupon", "frequency", "price")])
    years, days = terms[0], blocks.groups
    payments = 8 * math.ceil((years * terms[2] * (terms[1] != 0)).max() / 8 + 1e-9)
    extra = {}
    if method == "bootstrap":
        discounts, live = (
            run_batch(_BOOTSTRAP, in_precision(terms, dtype), settings={"payments": payments}),
            blocks.live,
        )
        cause = "earlier coupons alone are worth more than its price; check its rate or price"
    else:
        counts = blocks.live.sum(axis=1)
        knots = max(min(round(math.sqrt(np.median(counts))), int(np.median(counts)) - 3), 0)
        shares = np.arange(1, knots + 1) / (knots + 1)
        inner = (
            np.nanquantile(np.where(blocks.live, years, np.nan), shares, axis=1)
            .reshape(knots, len(days))
            .T
        )
        months = np.arange(1, math.ceil(12 * years.max()) + 1) / 12
        years, live = (
            np.minimum(months, years[:, -1:]),
            months - 1 / 12 < years[:, -1:] - DATE_TOLERANCE,
        )
        rows = in_precision((terms, blocks.live, inner, years), dtype)
        discounts, errors, codes = run_batch(
            _SMOOTH, rows, settings={"payments": payments, "method": method}
        )
        for block in np.flatnonzero((codes != Status.OK) & (codes != Status.NOT_CONVERGED)):
            status[days[block]] = Status(codes[block]).describe(
                f"the quotes do not determine a {method} curve; add maturities, or bootstrap"
            )
        for block in np.flatnonzero(codes == Status.NOT_CONVERGED):
            status[days[block]] = Status.NOT_CONVERGED.describe(
                f"the {method} fit did not settle; use another method"
            )
        extra["price_error"] = np.repeat(errors, live.sum(axis=1))
        cause = f"the {method} fit is not positive there; use another method"
    unsolved = live & ~(discounts > 0)
    for block in np.flatnonzero(unsolved.any(axis=1) & (status[days] == "ok")):
        maturity = years[block, unsolved[block].argmax()]
        status[days[block]] = Status.NO_SOLUTION.describe(
            f"no discount factor for {maturity:g} years: {cause}"
        )
    points = {"day": np.repeat(days, live.sum(axis=1)), "years": years[live]}
    return pd.DataFrame({**points, "discount": discounts[live].astype(float), **extra})


def _bootstrap_curve(terms: list[Array], *, payments: int) -> Array:
    years, coupon, frequency, prices = terms
    return bootstrap(
        bond_cash_flows(years, coupon, frequency=frequency, payments=payments), prices
    ).discounts


def _smooth_curve(row: tuple, *, payments: int, method: str) -> tuple[Array, Array, Array]:
    (years, coupon, frequency, prices), live, knots, dates = row
    flows = bond_cash_flows(years, coupon, frequency=frequency, payments=payments)
    # A price error over the duration is an error in yield, which weighs all maturities alike.
    durations = (flows.amounts * flows.years).sum(axis=1) * prices / flows.amounts.sum(axis=1)
    weights = jnp.where(live, durations**-2, 0)
    if method == "spline":
        result = fit_spline(flows, prices, knots, weights=weights)
    else:
        result = _FAMILIES[method](flows, prices, weights=weights)
    return result.curve.discount(dates), jnp.abs(result.errors).max(), result.status


_BOOTSTRAP = Kernel(_bootstrap_curve, tile=8, chunk=1024)
_SMOOTH = Kernel(_smooth_curve, tile=1, chunk=128)
