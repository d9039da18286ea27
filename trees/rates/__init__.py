"""Curves, short-rate trees and the instruments priced on them."""

from trees.rates.black_derman_toy import BDTLattice, bdt, bdt_from_yield_vols, historical_yield_vols
from trees.rates.bootstrapping import bootstrap, credit_curve, swap_curve
from trees.rates.conventions import (
    CashFlows,
    accrued_interest,
    bill_price,
    bond_cash_flows,
    convert_rate,
    deposit_price,
    price_from_yield,
)
from trees.rates.curves import (
    CreditCurve,
    Curve,
    DiscountCurve,
    HullWhiteCurve,
    NelsonSiegelCurve,
    SplineCurve,
)
from trees.rates.firm import FirmClaims, defaultable_zero
from trees.rates.ho_lee_family import (
    HoLeeLattice,
    ho_lee,
    ho_lee_delta,
    ho_lee_from_vols,
    ho_lee_vol,
    jensen_ratios,
    morgan_neave,
    nonnegative_delta,
    one_step_tree,
    pedersen_shiu_thorlacius,
)
from trees.rates.instruments import (
    Instrument,
    bond,
    bond_forward,
    bond_future,
    bond_option,
    cap,
    join,
    redeemable_bond,
    swap,
    swaption,
)
from trees.rates.lattice import RateLattice
from trees.rates.pricing import price
from trees.rates.quoting import at_the_money, quoted_price, quoted_vol
from trees.rates.risk import RateRisk, key_rate_risk

__all__ = [
    "BDTLattice",
    "CashFlows",
    "CreditCurve",
    "Curve",
    "DiscountCurve",
    "FirmClaims",
    "HoLeeLattice",
    "HullWhiteCurve",
    "Instrument",
    "NelsonSiegelCurve",
    "RateLattice",
    "RateRisk",
    "SplineCurve",
    "accrued_interest",
    "at_the_money",
    "bdt",
    "bdt_from_yield_vols",
    "bill_price",
    "bond",
    "bond_cash_flows",
    "bond_forward",
    "bond_future",
    "bond_option",
    "bootstrap",
    "cap",
    "convert_rate",
    "credit_curve",
    "defaultable_zero",
    "deposit_price",
    "historical_yield_vols",
    "ho_lee",
    "ho_lee_delta",
    "ho_lee_from_vols",
    "ho_lee_vol",
    "jensen_ratios",
    "join",
    "key_rate_risk",
    "morgan_neave",
    "nonnegative_delta",
    "one_step_tree",
    "pedersen_shiu_thorlacius",
    "price",
    "price_from_yield",
    "quoted_price",
    "quoted_vol",
    "redeemable_bond",
    "swap",
    "swap_curve",
    "swaption",
]
