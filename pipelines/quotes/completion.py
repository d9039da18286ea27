"""From priced contracts to the quotes table. No date's result depends on another's rows."""

import numpy as np
import pandas as pd

from pipelines.errors import InputError
from pipelines.files.cells import keyword
from pipelines.quotes.dropped import Sieve, gather
from pipelines.quotes.fields import CLASS, OPTIONAL, REQUIRED, SOURCED
from pipelines.quotes.market import Market
from pipelines.quotes.options import QuoteOptions
from pipelines.quotes.parity import SHORT, Pairs, implied_forward, implied_rate, pair_up, pool_rates

_SUSPECT_RATE = 0.08
"""A rate above this may be a small one in percent, so parity is asked for its opinion."""


def complete(
    rows: pd.DataFrame, options: QuoteOptions, market: Market
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Settle repeats, supply spot, rate and forward, and filter. Returns quotes and dropped rows.

    Filters come last, so that narrowing them never moves a forward.
    """
    rows, repeats = _settle_repeats(rows)
    wanting = (
        rows["parity"].any() or rows["spot"].hasnans or not (rows["rate"] <= _SUSPECT_RATE).all()
    )
    if len(rows) and (wanting or options.dividend_yield is not None):
        rows = _supply(rows, options, market)
    sieve = Sieve(rows)
    rate_from = "--curve has none for this date" if options.curve else "give --rate or --curve"
    for name, remedy in (("rate", rate_from), ("spot", "give --spot")):
        missing = rows[name].isna()
        unpaired = f"no {name}, and too few calls and puts share a strike to imply it; {remedy}"
        sieve.drop(
            missing & rows["parity"] & (options.curve is None or name == "spot"),
            f"no {name}",
            unpaired,
        )
        sieve.drop(missing, f"no {name}", f"{name} is missing; {remedy}")
    _filter(sieve, options)
    rows, dropped = sieve.result()
    return _quotes_table(rows), gather([repeats, dropped])


def _settle_repeats(rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Keep one row of each contract and date: the latest by time, then by place in the input."""
    if not _may_repeat(rows):
        return rows, gather([])
    contract = rows.groupby([*CLASS, "type", "strike"], sort=False).ngroup().to_numpy()
    clock = rows["time"].str.replace(r"^(\d:)", r"0\1", regex=True)
    order = np.argsort(pd.factorize(clock, sort=True)[0], kind="stable")
    last = np.empty(contract.max() + 1, int)
    last[contract[order]] = order
    winner = last[contract]
    # Bars of one day add up to its volume. A bar that is there twice counts once.
    bars = (rows["time"] != "") & ~rows.assign(n=contract).duplicated(["n", "time"], keep="last")
    total = rows["volume"].where(bars).groupby(contract).transform("sum", min_count=1)
    sieve = Sieve(rows.assign(volume=total.fillna(rows["volume"])))

    def place(bad: pd.DataFrame) -> pd.Series:
        kept = rows.iloc[winner[bad.index]].set_axis(bad.index)
        other_file = (kept["file"] + ", ").where(kept["file"] != bad["file"], "")
        return other_file + "line " + kept["line"].astype(str)

    lost, price = winner != np.arange(len(rows)), rows["price"].to_numpy()
    later = rows["time"].to_numpy() != rows["time"].to_numpy()[winner]
    sieve.drop(lost & later, "earlier in the day", lambda bad: "a later price is on " + place(bad))
    sieve.drop(lost & (price == price[winner]), "repeated", lambda bad: "the same as " + place(bad))
    sieve.drop(lost, "superseded", lambda bad: "another price for it is on " + place(bad))
    return sieve.result()


def _may_repeat(rows: pd.DataFrame) -> bool:
    """Whether two contracts share a hash, which is far quicker to learn than whether they match."""
    mixed = (2 * pd.factorize(rows["underlying"])[0] + np.asarray(rows["type"] == "put")).view("u8")
    for name in ("date", "expiry", "strike"):
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
        mixed += rows[name].to_numpy().view("u8")
    mixed.sort()
    return bool((mixed[1:] == mixed[:-1]).any())


def _supply(rows: pd.DataFrame, options: QuoteOptions, market: Market) -> pd.DataFrame:
    rows = rows.copy(deep=False)
    number = rows.groupby(CLASS, sort=True).ngroup().to_numpy()
    first = np.unique(number, return_index=True)[1]
    classes = rows[[*CLASS, "asset"]].iloc[first].reset_index(drop=True)
    classes["years"] = years = (classes["expiry"] - classes["date"]).dt.days.to_numpy() / 365
    parity = rows["parity"].to_numpy()

    def fill(name: str, values: object, source: str, where: object = True) -> None:
        """Give the rows that lack a value that of their class."""
        values = np.broadcast_to(np.asarray(values, float), len(classes))[number]
        if (lacking := rows[name].isna().to_numpy() & np.isfinite(values) & where).any():
            rows[name] = rows[name].mask(lacking, values)
            rows[f"{name}_source"] = rows[f"{name}_source"].mask(lacking, source)

    def typical(name: str) -> np.ndarray:
        return rows[name].groupby(number).median().to_numpy()

    if "rate" not in options.units and (rows["rate"] > _SUSPECT_RATE).any():
        _check_rate_unit(rows, number, first, years)
    if options.rate is not None:
        fill("rate", options.rate, "option")
    if options.dividend_yield is not None:
        fill("dividend_yield", options.dividend_yield, "option")
    if isinstance(options.spot, float):
        check_one_spot(rows[rows["spot"].isna()])
        fill("spot", options.spot, "option")
    if market.curves:
        fill("rate", _from_curves(classes, market), "curve")
    if market.spots is not None:
        fill("spot", _from_spots(classes, market), "spot file")
    if not parity.any():
        return rows

    pairs = dict(pair_up(rows, number))
    days = list(classes.groupby(["asset", "date"]).indices.values())
    if options.curve is None and rows["rate"].isna().any():
        fill("rate", _parity_rates(pairs, years, days), "parity", parity)
        # The forward holds the carry, so all that is lost is a few days' discount.
        brief = (years < SHORT) & (np.isin(np.arange(len(years)), list(pairs)) | (years == 0))
        fill("rate", np.where(brief, 0.0, np.nan), "assumed", parity)
    rate, forward = typical("rate"), typical("forward").copy()
    quoted = forward > 0
    for at, found in pairs.items():
        if not quoted[at]:
            forward[at] = implied_forward(found, np.exp(-rate[at] * years[at]))
    # What a buyer would pay today for delivery at expiry: spot, less the dividends until then.
    prepaid = np.where(forward > 0, forward, np.nan) * np.exp(-rate * years)
    given_yield = np.nan_to_num(typical("dividend_yield"))
    spot = _nearest_expiry(prepaid * np.exp(given_yield * years), years, days)
    fill("spot", spot, "forward" if quoted.all() else "parity", parity)
    paid_out = np.log(typical("spot") / prepaid)
    life = np.where(years > 0, years, np.inf)
    fill("dividend_yield", np.where(quoted, paid_out / life, np.nan), "forward", parity)
    fill("dividend_yield", paid_out / life + 0.0, "parity", parity)
    fill(
        "dividend_yield", _between_expiries(paid_out, years, days) / life, "other expiries", parity
    )
    fill("dividend_yield", 0.0, "assumed", parity)
    return rows


def check_one_spot(lacking: pd.DataFrame) -> None:
    """Refuse one number as the spot of several underlyings or dates."""
    for column, several, remedy in (
        ("asset", "underlyings", "choose one with --underlying, or "),
        ("date", "dates", ""),
    ):
        if (count := lacking[column].nunique()) > 1:
            raise InputError(
                f"{lacking['file'].iloc[0]}: --spot is one number, but the quotes have {count} "
                f"{several}; {remedy}give --spot a file of date, underlying and spot"
            )


def _check_rate_unit(
    rows: pd.DataFrame, number: np.ndarray, first: np.ndarray, years: np.ndarray
) -> None:
    suspect = np.asarray((rows["rate"] > _SUSPECT_RATE) & (rows["rate_source"] == ""))
    stated, votes, witness = rows["rate"].to_numpy()[first], 0, 0
    for at, pairs in pair_up(rows[suspect], number[suspect]):
        rate, error = implied_rate(pairs, years[at])
        if error < stated[at] / 10:
            in_percent = abs(rate - stated[at] / 100) < stated[at] / 4
            votes, witness = votes + (1 if in_percent else -1), first[at] if in_percent else witness
    if votes > 0:
        row = rows.iloc[witness]
        raise InputError(
            f"{row['file']}, line {row['line']}: put-call parity suggests that rate "
            f"{row['rate']:g} is in percent; give --unit rate=percent or --unit rate=decimal"
        )


def _from_curves(classes: pd.DataFrame, market: Market) -> np.ndarray:
    rates, years = np.full(len(classes), np.nan), classes["years"].to_numpy()
    for day, at in classes.groupby("date").indices.items():
        if curve := market.curve_on(np.datetime64(day, "ns")):
            rates[at] = np.interp(years[at], *curve)
    return rates


def _from_spots(classes: pd.DataFrame, market: Market) -> np.ndarray:
    spots = np.full(len(classes), np.nan)
    for day, today in classes.groupby("date"):
        known = market.spots_on(np.datetime64(day, "ns"))
        if today["asset"].nunique() == 1 and len(known) == 1:
            asset = keyword(today["asset"].iloc[0])
            if not asset or "" in known:
                spots[today.index] = next(iter(known.values()))
                continue
        for at, root, asset in zip(today.index, today["underlying"], today["asset"], strict=True):
            spots[at] = known.get(keyword(root)) or known.get(keyword(asset), np.nan)
    return spots


def _parity_rates(pairs: dict[int, Pairs], years: np.ndarray, days: list[np.ndarray]) -> np.ndarray:
    rates, errors = np.full(len(years), np.nan), np.full(len(years), np.inf)
    for at, found in pairs.items():
        rates[at], errors[at] = implied_rate(found, years[at])
    for day in days:
        rates[day] = pool_rates(years[day], rates[day], errors[day])
    return rates


def _nearest_expiry(values: np.ndarray, years: np.ndarray, days: list[np.ndarray]) -> np.ndarray:
    """For each class, the value of the first expiry of its underlying and date that has one."""
    result = np.full(len(values), np.nan)
    for day in days:
        if len(known := day[np.isfinite(values[day])]):
            result[day] = values[known[years[known].argmin()]]
    return result


def _between_expiries(
    paid_out: np.ndarray, years: np.ndarray, days: list[np.ndarray]
) -> np.ndarray:
    """Dividends until each expiry, interpolated. None are assumed after the last that is known."""
    result = np.full(len(years), np.nan)
    for day in days:
        if len(known := day[np.isfinite(paid_out[day])]):
            known = known[np.argsort(years[known], kind="stable")]
            result[day] = np.interp(years[day], [0, *years[known]], [0, *paid_out[known]])
    return result


def _filter(sieve: Sieve, options: QuoteOptions) -> None:
    rows = sieve.rows
    measures = {
        "volume": lambda: rows["volume"].fillna(0.0),
        "spread": lambda: 2 * (rows["ask"] - rows["bid"]) / (rows["ask"] + rows["bid"]),
        "moneyness": lambda: rows["strike"] / rows["spot"],
        "days": lambda: (rows["expiry"] - rows["date"]).dt.days,
    }
    for name, measure in measures.items():
        for end, word, sign in (("min", "below", 1), ("max", "above", -1)):
            if (bound := getattr(options, f"{end}_{name}", None)) is None:
                continue
            values, flag = measure().round(12), f"--{end}-{name}"
            sieve.drop(values.isna(), flag, f"no bid and ask, which {flag} needs")
            if name == "volume" and bound > 0:
                sieve.drop(rows["volume"].isna(), flag, f"no volume, which {flag} needs")
            sieve.drop(sign * values < sign * bound, flag, f"{name} is {word} {flag} {bound:g}")


def _quotes_table(rows: pd.DataFrame) -> pd.DataFrame:
    """The design's columns, without the optional ones that no row has."""

    def is_used(name: str) -> bool:
        column = rows[name]
        return bool((column.notna() if column.dtype.kind == "f" else column != "").any())

    table = pd.DataFrame({name: rows[name] for name in (*REQUIRED, *filter(is_used, OPTIONAL))})
    for name in SOURCED:
        if is_used(source := f"{name}_source"):
            table[source] = rows[source].mask(rows[source] == "", "file")
    if "dividend_yield" in table:
        if "dividend_yield_source" in table:
            table.loc[table["dividend_yield"].isna(), "dividend_yield_source"] = "assumed"
        table["dividend_yield"] = table["dividend_yield"].fillna(0.0)
    return table
