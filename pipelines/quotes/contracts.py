"""Which contract a row quotes, where no column says so outright."""

from typing import Any

import numpy as np
import pandas as pd

from pipelines.errors import InputError
from pipelines.files.table import Table
from pipelines.quotes.layouts import Origins
from pipelines.quotes.options import QuoteOptions
from pipelines.quotes.symbols import date_in_name, parse_symbols, type_in_name


def identify_contracts(
    rows: pd.DataFrame, table: Table, options: QuoteOptions, origins: Origins
) -> None:
    """Find date, expiry, type, strike and underlying wherever no column gives them."""

    def supply(name: str, values: Any, origin: str) -> None:
        if name not in rows and values is not None:
            rows[name], origins[name] = values, origin

    if "strike" in rows and options.strike_divisor:
        rows["strike"] = rows["strike"] / options.strike_divisor
        origins["strike"] += f" / {options.strike_divisor:g}"
    if "symbol" in rows:
        contracts = parse_symbols(rows["symbol"])
        if (contracts["root"] == "").all():
            # It names the underlying, unless each symbol has a strike of its own.
            if "strike" in rows and rows.groupby("symbol")["strike"].nunique().max() > 1:
                supply("underlying", rows["symbol"], origins["symbol"])
        else:
            for name in contracts:
                if name != "root" or "underlying" not in options.columns:
                    supply(name, contracts[name], f"the symbol in {origins['symbol']}")
    rows["asset"] = rows.get("underlying", rows.get("root", ""))
    if "root" in rows:
        rows["underlying"] = rows["root"].where(rows["root"] != "", rows["asset"])
        rows["asset"] = rows["asset"].where(rows["asset"] != "", rows["root"])
        origins["underlying"] = origins["root"]

    supply("type", options.type, "--type")
    supply("type", type_in_name(table.source), "the file's name")
    if "date" not in rows and {"year", "month", "day"} <= set(rows):
        parts = rows[["year", "month", "day"]].where(rows["year"].between(1900, 2199), axis=0)
        days = pd.to_datetime(parts, errors="coerce").astype("datetime64[ns]")
        supply("date", days, "columns day, month and year")
    for name in ("date", "expiry"):
        if (given := getattr(options, name)) == "filename" and name not in rows:
            if (given := date_in_name(table.source)) is None:
                raise InputError(f"{table.source}: the name holds no single date for --{name}")
            supply(name, np.datetime64(given, "ns"), "the file's name")
        elif given is not None and name not in rows:
            supply(name, np.datetime64(given, "ns"), f"--{name}")
    for name, days_in_one in (("days", 1), ("years", 365)):
        if name in rows:
            days = (rows[name] * days_in_one).round()
            life = pd.to_timedelta(days.where(days.abs() < 20_000), unit="D")
            if "date" in rows:
                supply("expiry", rows["date"] + life, f"date plus {origins[name]}")
            elif "expiry" in rows:
                supply("date", rows["expiry"] - life, f"expiry less {origins[name]}")
