"""Real options, valued as if the project were traded or by an investor's indifference."""

from trees.real_options.correlation import joint_probabilities
from trees.real_options.indifference import (
    Indifference,
    RiskAversion,
    TradedAsset,
    certainty_equivalent,
    implied_risk_aversion,
    indifference_price,
)
from trees.real_options.investor import Investor, implied_investor, value_by_indifference
from trees.real_options.project import (
    Abandon,
    Contract,
    Decision,
    Defer,
    Expand,
    Instalment,
    Operate,
    ProjectValue,
    project_lattice,
    value_project,
)

__all__ = [
    "Abandon",
    "Contract",
    "Decision",
    "Defer",
    "Expand",
    "Indifference",
    "Instalment",
    "Investor",
    "Operate",
    "ProjectValue",
    "RiskAversion",
    "TradedAsset",
    "certainty_equivalent",
    "implied_investor",
    "implied_risk_aversion",
    "indifference_price",
    "joint_probabilities",
    "project_lattice",
    "value_by_indifference",
    "value_project",
]
