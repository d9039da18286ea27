"""What an option's symbol, or a file's name, says about the contract."""

import re
from datetime import date
from pathlib import PurePath

import pandas as pd

from pipelines.files.dates import readings

_OCC = (
    r"^(?:O:|\.)?(?P<root>[A-Z][A-Z0-9.]{0,5}?)\s*(?P<expiry>\d{6})(?P<type>[CP])(?P<strike>\d+)$"
)
# Cboe's own, from 2010: year, day, a letter for month and type, and the strike.
_CBOE = (
    r"\((?P<root>[A-Z]+\d??)(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[A-X])"
    r"(?P<strike>\d+(?:\.\d+)?)(?:-\w+)?\)"
)
_DATE_IN_NAME = re.compile(r"(?<!\d)(\d{4}[-_.]?\d\d[-_.]?\d\d|\d\d?-?[A-Za-z]{3}-?\d{4})(?!\d)")


def parse_symbols(symbols: pd.Series) -> pd.DataFrame:
    """`root, expiry, type, strike` of OCC and Cboe symbols, and missing values for other text."""
    rows, distinct = pd.factorize(symbols)
    text = pd.Series(distinct, dtype=object).str.upper()
    parts = text.str.extract(_OCC)
    strike = pd.to_numeric(parts["strike"]) / 1000
    # Brokers' short forms, such as .SPXW240119C4800, give the strike in whole units.
    strike = strike.where(parts["strike"].fillna("").astype(str).str.len() == 8)
    if parts["root"].isna().all():
        parts = text.str.extract(_CBOE).astype(object)
        letter = parts["letter"].map(lambda c: ord(c) - ord("A"), na_action="ignore")
        month = letter.map(lambda n: f"{int(n) % 12 + 1:02}", na_action="ignore").astype(object)
        parts["expiry"] = parts["year"] + month + parts["day"]
        parts["type"] = letter.map(lambda n: "CP"[int(n) // 12], na_action="ignore")
        strike = pd.to_numeric(parts["strike"])
    expiry = pd.to_datetime(parts["expiry"], format="%y%m%d", errors="coerce")
    contracts = pd.DataFrame(
        {
            "root": parts["root"].fillna("").astype(str),
            "expiry": expiry.astype("datetime64[ns]"),
            "type": parts["type"].map({"C": "call", "P": "put"}).fillna("").astype(str),
            "strike": strike.astype(float),
        }
    )
    return contracts.iloc[rows].set_axis(symbols.index)


def date_in_name(source: str) -> date | None:
    """The one date in a file's name.

    >>> date_in_name("chains/option-chain-ED-NIFTY-28-Jul-2022.csv")
    datetime.date(2022, 7, 28)
    """
    found = {readings(text).get("dmy") for text in _DATE_IN_NAME.findall(PurePath(source).name)}
    found.discard(None)
    return found.pop() if len(found) == 1 else None


def type_in_name(source: str) -> str | None:
    """`call` or `put`, if the sheet's name, the file's or its folder's says just one of them."""
    path = PurePath(source)
    for name in (path.name.rpartition("[")[2], path.name):
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
        if len(found := set(re.findall(r"(?<![a-z])(call|put)s?(?![a-z])", spaced))) == 1:
            return found.pop()
    return {"calls": "call", "puts": "put"}.get(path.parent.name.lower())
