"""Fitting implied trees to a history of quotes, and scoring them in and out of sample."""

from pipelines.study.backtesting import backtest
from pipelines.study.fits import fit_quotes
from pipelines.study.result import Backtest
from pipelines.study.settings import FitSettings

__all__ = ["Backtest", "FitSettings", "backtest", "fit_quotes"]
