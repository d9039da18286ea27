"""Every method that `--methods` can name."""

from collections.abc import Iterable

from pipelines.study.backward import BackwardFamily
from pipelines.study.family import Family
from pipelines.study.fitted import FittedFamily
from pipelines.study.forwards import with_parity_forwards
from pipelines.study.history import History
from pipelines.study.put_call import PutCallFamily
from pipelines.study.settings import FitSettings
from pipelines.study.smile_trees import SmileTreeFamily
from pipelines.study.surface import SurfaceFamily

_FAMILIES: tuple[Family, ...] = (
    PutCallFamily(),
    FittedFamily(),
    SurfaceFamily(),
    SmileTreeFamily(),
    BackwardFamily(),
)

METHODS: dict[str, Family] = {method: family for family in _FAMILIES for method in family.methods}

# The published methods take their forward from the spot, as their papers do.
_ON_PARITY = {"fitted", "surface"}


def as_seen_by(family: Family, history: History, settings: FitSettings) -> History:
    """The history with the forwards that a family's methods are to use."""
    by_default = settings.forward == "auto" and family.methods[0] in _ON_PARITY
    return with_parity_forwards(history) if by_default or settings.forward == "parity" else history


def by_family(methods: Iterable[str]) -> dict[Family, tuple[str, ...]]:
    """The methods, grouped by the family that computes them."""
    groups: dict[Family, tuple[str, ...]] = {}
    for method in methods:
        groups[METHODS[method]] = (*groups.get(METHODS[method], ()), method)
    return groups
