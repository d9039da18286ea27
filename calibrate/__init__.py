"""Fitting with optax: arrays in, parameters and diagnostics out."""

from calibrate.fitting import Fit, fit
from calibrate.historical import HistoricalVol, historical_vol
from calibrate.one_step import OneStep, one_step_from_call, one_step_from_strikes, parity_gross_rate

__all__ = [
    "Fit",
    "HistoricalVol",
    "OneStep",
    "fit",
    "historical_vol",
    "one_step_from_call",
    "one_step_from_strikes",
    "parity_gross_rate",
]
