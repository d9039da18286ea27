"""Fitting curves to bonds and swaps, and short-rate trees to option prices."""

from calibrate.rates.black_derman_toy import BDTFit, fit_bdt
from calibrate.rates.curves import CurveFit, fit_hull_white, fit_nelson_siegel, fit_spline
from calibrate.rates.ho_lee import HoLeeFit, fit_ho_lee
from calibrate.rates.quotes import RateQuotes, rate_quotes

__all__ = [
    "BDTFit",
    "CurveFit",
    "HoLeeFit",
    "RateQuotes",
    "fit_bdt",
    "fit_ho_lee",
    "fit_hull_white",
    "fit_nelson_siegel",
    "fit_spline",
    "rate_quotes",
]
