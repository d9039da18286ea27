"""Every method that `--methods` can name."""

from collections.abc import Iterable

from pipelines.study.family import Family
from pipelines.study.put_call import PutCallFamily

_FAMILIES: tuple[Family, ...] = (PutCallFamily(),)

METHODS: dict[str, Family] = {method: family for family in _FAMILIES for method in family.methods}


def by_family(methods: Iterable[str]) -> dict[Family, tuple[str, ...]]:
    """The methods, grouped by the family that computes them."""
    groups: dict[Family, tuple[str, ...]] = {}
    for method in methods:
        groups[METHODS[method]] = (*groups.get(METHODS[method], ()), method)
    return groups
