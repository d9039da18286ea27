"""Pricing books on trees calibrated to quotes."""

from pipelines.implied.calibrated import CalibratedTrees
from pipelines.implied.pricing import price_implied

__all__ = ["CalibratedTrees", "price_implied"]
