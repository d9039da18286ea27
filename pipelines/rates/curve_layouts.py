"""Every layout of a curve file, reduced to bonds with dirty prices. A discount factor is a zero."""

import logging
from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from pipelines.errors import InputError
from pipelines.files import Column, ReadOptions, Table
from pipelines.files.tenors import tenor_years
from pipelines.rates.tables import (
    DATE,
    Source,
    complain,
    dates,
    find_layout,
    load,
    numbers,
    words,
)
from trees import rates
from trees.status import Status

MAX_YEARS = 100

_log = logging.getLogger("smiletree")


def _rate(name: str, *aliases: str, required: bool = False) -> Column:
    return Column(name, "fraction", aliases=aliases, required=required, limit=0.25)


_YEARS = Column("years", aliases=["tenor", "maturity", "term", "time", "t", "ttm"], required=True)
_FREQUENCY = Column("frequency", aliases=["freq"])
_DISCOUNT = Column(
    "discount", aliases=["discounts", "discount factor", "discount factors", "df"], required=True
)
_KINDS = {
    "bill": ["t-bill", "treasury bill"],
    "deposit": ["depo", "bank bill"],
    "bond": ["note", "zero"],
    "swap": ["irs", "ois"],
}
_TENORS = [f"{n} Mo" for n in (1, 2, 3, 4, 6)] + ["1.5 Month"]
_TENORS += [f"{n} Yr" for n in (1, 2, 3, 5, 7, 10, 20, 30)]

_LAYOUTS = {
    "discounts": [DATE, _YEARS, _DISCOUNT, Column("status", "text")],
    "instruments": [
        DATE,
        Column("instrument", "choice", aliases=["type"], required=True, choices=_KINDS),
        replace(_YEARS, required=False),
        Column("days"),
        Column("basis"),
        _FREQUENCY,
        _rate("rate"),
        _rate("coupon"),
        _rate("yield", "ytm"),
        Column("price", "fraction", aliases=["dirty price"], limit=3),
        Column("clean_price", "fraction", limit=3),
    ],
    "zero rates": [
        DATE,
        _YEARS,
        _rate("zero_rate", "zero rates", "zero", required=True),
        _FREQUENCY,
    ],
    "par rates": [
        DATE,
        _YEARS,
        _rate("par_rate", "par yield", "swap rate", "swap rates", required=True),
        _FREQUENCY,
    ],
    "treasury": [replace(DATE, required=True)]
    + [
        Column(name, "fraction", aliases=[name.replace("Month", "Mo")], unit="percent")
        for name in _TENORS
    ],
}


def read_bonds(source: Source, options: ReadOptions) -> tuple[pd.DataFrame, str]:
    """`date, years, coupon, frequency, price, line, status` of each bond, and the source's name.

    `status` is empty for a good row.
    """
    layout = find_layout(source, _LAYOUTS, options) or "discounts"
    if layout == "treasury":
        return _treasury(source, options)
    try:
        table = load(source, _LAYOUTS[layout], options, "the curve")
    except InputError as error:
        if "missing column" not in str(error):
            raise
        others = "a curve may instead give zero_rate or par_rate by years, or instrument rows"
        raise InputError(f"{error}; {others}") from None
    when, problems = dates(table), table.problems
    if (undated := np.isnat(when)).any() and (
        "date" in table.found and (not undated.all() or problems.all())
    ):
        row = int(undated.argmax())
        raise InputError(f"{table.where(row)}: {problems[row] or 'date is missing'}")

    years, frequency = numbers(table, "years"), numbers(table, "frequency", 2)
    coupon = np.zeros(len(years))
    with np.errstate(all="ignore"):
        if layout == "discounts":
            price = numbers(table, "discount")
            percent = "is too large: give 0.95, not 95 or a rate in percent"
            complain(problems, price > 2, lambda row: f"discount {price[row]:g} {percent}")
            rising = "is a rate, not a discount factor: name the column zero_rate or par_rate"
            complain(
                problems,
                (years > 0) & (price > 0) & (price < 0.25 * np.exp(-0.5 * years)),
                lambda row: f"discount {price[row]:g} {rising}",
            )
        elif layout == "zero rates":
            rate, compounding = numbers(table, "zero_rate"), numbers(table, "frequency")
            compounded = compounding * np.log1p(rate / compounding)
            price = np.exp(-years * np.where(np.isnan(compounding), rate, compounded))
        elif layout == "par rates":
            coupon, price = _par_bonds(years, numbers(table, "par_rate"), frequency)
        else:
            years, coupon, frequency, price = _instruments(table, frequency)
    whole = (frequency >= 1) & (frequency <= 12) & (frequency % 1 == 0)
    periodic = (coupon != 0) | (layout == "par rates") | (words(table, "instrument") == "swap")
    complain(problems, ~whole & periodic, "frequency must be 1 to 12 payments a year")
    in_years = f"must be between 0 and {MAX_YEARS}; divide days by 365"
    complain(
        problems,
        ~((years >= 0) & (years <= MAX_YEARS)),
        lambda row: f"years {years[row]:g} {in_years}",
    )
    complain(
        problems,
        ~((price > 0) & np.isfinite(price)),
        "the discount factor or price must be positive",
    )
    complain(
        problems,
        (years == 0) & (np.abs(price - 1) > 1e-9),
        "the discount factor for today must be 1",
    )
    status = _statuses(table)
    if layout == "discounts":  # a table that `read_curve` made carries its own
        earlier = words(table, "status")
        ours = pd.Series(earlier).str.startswith(
            tuple(s.describe(" ").strip() for s in Status if s)
        )
        status = np.where(ours, earlier, status)
    terms = {
        "years": years,
        "coupon": coupon,
        "frequency": np.where(whole, frequency, 1),
        "price": price,
    }
    return pd.DataFrame(
        {"date": when, **terms, "line": table.lines, "status": status}
    ), table.source


def _statuses(table: Table) -> np.ndarray:
    status = np.full(len(table.frame), "", object)
    complain(
        status,
        table.problems != "",
        lambda row: Status.INVALID_INPUT.describe(
            f"line {table.lines[row]}: {table.problems[row]}"
        ),
    )
    return status


def _par_bonds(
    years: np.ndarray, rate: np.ndarray, frequency: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Coupons and prices. A rate for up to one period is simple interest; others are clean par."""
    short = years * frequency <= 1 + 1e-9
    accrued = np.asarray(jax.jit(rates.accrued_interest)(years, rate, frequency=frequency))
    return np.where(short, 0, rate), np.where(short, 1 / (1 + rate * years), 1 + accrued)


def _instruments(table: Table, frequency: np.ndarray) -> tuple[np.ndarray, ...]:
    kind, problems = words(table, "instrument"), table.problems
    years = numbers(table, "years", numbers(table, "days") / 365)
    complain(problems, np.isnan(years), "give years or days")
    rate, basis = numbers(table, "rate"), numbers(table, "basis", 360)
    days = numbers(table, "days", years * 365) * 360 / basis
    coupon = np.where(kind == "bond", numbers(table, "coupon", np.nan_to_num(rate)), 0)
    par_coupon, par_price = _par_bonds(years, rate, frequency)

    accrued = np.asarray(rates.accrued_interest(years, coupon, frequency=frequency))
    at_yield = rates.price_from_yield(years, coupon, numbers(table, "yield"), frequency=frequency)
    from_rate = np.select(
        [kind == "bill", kind == "deposit", kind == "swap"],
        [
            np.asarray(rates.bill_price(rate, days)),
            np.asarray(rates.deposit_price(rate, days)),
            par_price,
        ],
        np.asarray(at_yield),
    )
    given = numbers(table, "price", numbers(table, "clean_price") + accrued)
    price = np.where(np.isnan(given) | (kind == "swap"), from_rate, given)
    complain(
        problems, np.isnan(price) & (kind == "bond"), "a bond needs a price, clean_price or yield"
    )
    complain(problems, np.isnan(price), lambda row: f"a {kind[row]} needs a rate")
    return years, np.where(kind == "swap", par_coupon, coupon), frequency, price


def _treasury(source: Source, options: ReadOptions) -> tuple[pd.DataFrame, str]:
    """The US Treasury's daily par yields: semiannual, in percent, and month first."""
    if unit := options.units.get("par_rate"):
        options = replace(options, units=dict.fromkeys(_TENORS, unit))
    try:
        table = load(source, _LAYOUTS["treasury"], options, "the curve")
    except InputError as error:
        if "--date-order" not in str(error):
            raise
        table = load(source, _LAYOUTS["treasury"], replace(options, date_order="mdy"), "the curve")
    when = dates(table)
    if np.isnat(when).all():
        table.require_clean()
    for row in np.flatnonzero(np.isnat(when)):
        _log.warning("%s: skipped, as %s", table.where(int(row)), table.problems[row])
    tenors = [name for name in _TENORS if name in table.found]
    yields = table.frame[tenors].to_numpy(float)
    if (
        not unit
        and table.units[tenors[-1]] == "percent"
        and "10 Yr" in tenors
        and 0 < table.frame["10 Yr"].max() < 0.002
    ):
        raise InputError(
            f"{table.source}: the Treasury gives yields in percent, but these look like decimals; "
            "give --unit par_rate=decimal or --unit par_rate=percent"
        )
    complain(table.problems, np.isnan(yields).all(axis=1), "the day has no yields")
    complain(table.problems, (np.abs(yields) > 1).any(axis=1), "a yield is above 100%")
    status = _statuses(table)
    rows, columns = np.nonzero(
        (~np.isnan(yields) | (status != "")[:, None]) & ~np.isnat(when)[:, None]
    )
    years = np.array([tenor_years(name) for name in tenors])[columns]
    coupon, price = _par_bonds(years, yields[rows, columns], 2.0)
    terms = {"years": years, "coupon": coupon, "frequency": 2.0, "price": price}
    bonds = pd.DataFrame(
        {"date": when[rows], **terms, "line": table.lines[rows], "status": status[rows]}
    )
    return bonds, table.source
