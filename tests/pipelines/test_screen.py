import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from typer.testing import CliRunner

from pipelines.cli import app
from pipelines.errors import InputError
from pipelines.screen import screen_quotes


def fair_quotes(dividend_yield=0.02):
    rows = itertools.product(
        ["2024-04-01", "2024-10-01"], ["call", "put"], [80, 90, 95, 100, 110, 125]
    )
    table = pd.DataFrame(rows, columns=["expiry", "type", "strike"])
    table = table.assign(date="2024-01-02", spot=100.0, rate=0.05, dividend_yield=dividend_yield)
    years = (pd.to_datetime(table["expiry"]) - pd.Timestamp("2024-01-02")).dt.days / 365
    sign, deviation = np.where(table["type"] == "call", 1, -1), 0.3 * np.sqrt(years)
    share, bond = 100 * np.exp(-dividend_yield * years), table["strike"] * np.exp(-0.05 * years)
    d1 = np.log(share / bond) / deviation + deviation / 2
    table["price"] = sign * (share * norm.cdf(sign * d1) - bond * norm.cdf(sign * (d1 - deviation)))
    return table


def chain(kind, prices, **columns):
    market = {"date": "2023-01-02", "expiry": "2024-01-02", "spot": 100.0, "rate": 0.0}
    return pd.DataFrame(
        {"type": kind, "strike": list(prices), "price": list(prices.values())} | market | columns
    )


def summary(quotes, **settings):
    found = screen_quotes(quotes, **settings)
    return [(row.check, row.type, row.strike, round(row.profit, 4)) for row in found.itertuples()]


@pytest.mark.parametrize("dividend_yield", [0.0, 0.15])
def test_black_scholes_prices_pass(dividend_yield):
    found = screen_quotes(fair_quotes(dividend_yield))
    assert found.empty
    assert list(found) == ["date", "expiry", "check", "type", "strike", "profit", "trade"]


def test_a_rich_call_is_found_unless_costs_cover_it():
    quotes = fair_quotes()
    quotes.loc[2, "price"] += 1.0
    found = screen_quotes(quotes)
    assert found["check"].tolist() == ["butterfly", "parity"]
    assert (found["strike"] == 95).all()
    assert found["profit"].iloc[1] == pytest.approx(1.0)
    assert screen_quotes(quotes, tolerance=1.0).empty
    quoted = quotes.assign(bid=quotes["price"] * 0.9, ask=quotes["price"] * 1.1)
    assert screen_quotes(quoted).empty
    assert len(screen_quotes(quoted, use_bid_ask=False)) == 2


@pytest.mark.parametrize(
    ("kind", "prices", "expected"),
    [
        ("call", {80: 19.0}, ("bound", "call", 80, 1.0)),
        ("put", {30: 31.0}, ("bound", "put", 30, 1.0)),
        ("call", {100: 5.0, 110: 5.5}, ("spread", "call", 110, 0.5)),
        ("call", {100: 16.0, 110: 5.0}, ("spread", "call", 100, 1.0)),
        ("put", {90: 5.5, 100: 5.0}, ("spread", "put", 90, 0.5)),
        ("put", {90: 5.0, 100: 16.0}, ("spread", "put", 100, 1.0)),
        ("call", {100: 10.0, 105: 9.0, 120: 2.0}, ("butterfly", "call", 105, 1.0)),
    ],
)
def test_each_relation(kind, prices, expected):
    assert summary(chain(kind, prices)) == [expected]


def test_wide_quotes_between_the_legs_do_not_hide_a_trade():
    prices = {100: 10.0, 105: 9.0, 110: 7.5, 115: 5.0, 120: 4.0}
    half = np.array([0.1, 3, 0.1, 3, 0.1])
    quotes = chain("call", prices)
    quotes = quotes.assign(bid=quotes["price"] - half, ask=quotes["price"] + half)
    (trade,) = screen_quotes(quotes)["trade"]
    assert trade == "sell the 110 call at 7.4, buy 0.5 of the 100 and 0.5 of the 120"


def test_american_quotes_have_their_own_bounds():
    pair = pd.concat([chain("call", {120: 2.0}, rate=0.1), chain("put", {120: 20.5}, rate=0.1)])
    assert [row[0] for row in summary(pair)] == ["parity"]
    assert summary(pair, exercise="american") == []
    cheap = chain("put", {120: 19.0}, rate=0.1)
    assert summary(cheap) == []
    assert summary(cheap, exercise="american") == [("bound", "put", 120, 1.0)]


def test_a_later_call_may_be_cheaper_only_with_dividends():
    quotes = pd.concat([chain("call", {100: 8.0}), chain("call", {100: 7.0}, expiry="2024-06-03")])
    assert summary(quotes) == [("calendar", "call", 100, 1.0)]
    assert summary(quotes.assign(dividend_yield=0.1)) == []
    assert summary(quotes.assign(underlying=["A", "B"])) == []


def test_the_raw_dax_index_breaks_parity_more_than_the_adjusted_one(shared):
    def gaps(name):
        found = screen_quotes(shared / "market" / name, tolerance=2.0)
        return (found["check"] == "parity").sum()

    assert gaps("dax-1997-01-index-close.csv") > 2 * gaps("dax-1997-01.csv")


@pytest.mark.parametrize(
    "settings", [{"exercise": "asian"}, {"tolerance": -1}, {"tolerance": np.nan}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        screen_quotes(fair_quotes(), **settings)


def test_the_command_writes_its_findings_and_spares_its_input(tmp_path):
    source, out = tmp_path / "quotes.csv", tmp_path / "found.csv"
    chain("call", {100: 5.0, 110: 5.5}).to_csv(source, index=False)
    result = CliRunner().invoke(app, ["screen", str(source), "--out", str(out)])
    assert "Findings: 1 in 2 quotes" in result.output
    assert pd.read_csv(out)["profit"].tolist() == [0.5]
    result = CliRunner().invoke(app, ["screen", str(source), "--out", str(source)])
    assert isinstance(result.exception, InputError)
