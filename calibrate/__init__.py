"""Fitting with optax: arrays in, parameters and diagnostics out."""

from calibrate.fitting import Fit, fit

__all__ = ["Fit", "fit"]
