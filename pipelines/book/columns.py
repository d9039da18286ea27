"""The columns of a book."""

import math

from pipelines.files import Column

PAYOFFS = {
    "vanilla": ("plain", "standard"),
    "forward": (),
    "binary": ("digital", "cash-or-nothing"),
    "asset-binary": ("asset-or-nothing",),
    "contingent-premium": ("pay-later",),
    "chooser": (),
    "compound": (),
    "forward-start": (),
    "exchange": (),
    "asian": (),
    "floating-asian": (),
    "geometric-asian": (),
    "floating-geometric-asian": (),
    "lookback": (),
    "floating-lookback": (),
    "ladder": (),
    "touch": ("one-touch",),
    "no-touch": (),
    "booster": (),
}
BARRIER_TYPES = {
    "none": (),
    "down-out": ("down-and-out",),
    "down-in": ("down-and-in",),
    "up-out": ("up-and-out",),
    "up-in": ("up-and-in",),
    "double-out": (),
    "double-in": (),
}
_TYPES = {"call": ("c", "calls"), "put": ("p", "puts")}

MARKET = ("spot", "years", "rate", "vol", "dividend_yield")

EXOTIC_NUMBERS = (
    *("barrier", "lower_barrier", "upper_barrier", "rebate", "monitor_from", "monitor_until"),
    *("payout", "paid_now", "choice_years", "outer_strike", "outer_years"),
    *("start_years", "strike_ratio", "other_spot", "other_vol", "other_yield", "correlation"),
    *("fixings", "first_fixing", "past_average", "past_share", "running_extreme"),
)

# Above these sizes a bare number is more likely to be in percent.
BELIEVABLE = {"vol": 5.0, "other_vol": 5.0, "rate": 1.0, "dividend_yield": 1.0, "other_yield": 1.0}
_FRACTIONS = (*BELIEVABLE, "paid_now", "strike_ratio", "correlation", "past_share")
_ALIASES = {
    "spot": ("underlying_price", "spot_price"),
    "strike": ("strike_price",),
    "years": ("years_to_expiry", "t"),
    "rate": ("risk_free_rate", "interest_rate", "r"),
    "vol": ("volatility", "implied_vol", "implied_volatility", "sigma"),
    "dividend_yield": ("div_yield", "foreign_rate", "yield", "q"),
}
_UNBOUNDED = ("upper_barrier", "monitor_until", "fixings")


def _number(name: str) -> Column:
    return Column(
        name,
        "fraction" if name in _FRACTIONS else "number",
        aliases=_ALIASES.get(name, ()),
        required=name in ("spot", "strike", "years", "rate", "vol"),
        blank_ok=True,  # which cells a row needs depends on its contract
        limit=math.inf,
        infinite_ok=name in _UNBOUNDED,
    )


COLUMNS = (
    Column(
        "type",
        "choice",
        aliases=("option_type", "call_put", "put_call"),
        required=True,
        blank_ok=True,
        choices=_TYPES,
    ),
    Column(
        "exercise",
        "choice",
        aliases=("exercise_style", "style"),
        required=True,
        choices={"european": ("e", "eu"), "american": ("a", "am")},
    ),
    *map(_number, (*MARKET, "strike", *EXOTIC_NUMBERS)),
    Column("payoff", "choice", choices=PAYOFFS),
    Column("barrier_type", "choice", choices=BARRIER_TYPES),
    Column("outer_type", "choice", choices=_TYPES),
    Column("rungs", "text"),
    Column("dividends", "text"),
)
