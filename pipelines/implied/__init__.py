"""Pricing books on trees calibrated to quotes."""
