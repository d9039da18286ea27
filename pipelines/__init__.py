"""Tables, files, the store, reports and the command line.

Names load on first use, so that `smiletree --help` imports neither JAX nor pandas.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipelines.book import price_book
    from pipelines.errors import InputError
    from pipelines.files import ReadOptions
    from pipelines.implied import CalibratedTrees, price_implied
    from pipelines.nightly import RunSummary, update_store
    from pipelines.quotes import QuoteOptions, QuoteReading, inspect_quotes, read_quotes
    from pipelines.rates import (
        RateCalibration,
        RateTrees,
        build_rate_trees,
        calibrate_rates,
        load_rate_trees,
        price_rate_instruments,
        read_curve,
    )
    from pipelines.screen import screen_quotes
    from pipelines.simulate import simulate_quotes
    from pipelines.store import StoredFits, fits_for, load_fits
    from pipelines.study import Backtest, FitSettings, backtest, fit_quotes

__all__ = [
    "Backtest",
    "CalibratedTrees",
    "FitSettings",
    "InputError",
    "QuoteOptions",
    "QuoteReading",
    "RateCalibration",
    "RateTrees",
    "ReadOptions",
    "RunSummary",
    "StoredFits",
    "backtest",
    "build_rate_trees",
    "calibrate_rates",
    "fit_quotes",
    "fits_for",
    "inspect_quotes",
    "load_fits",
    "load_rate_trees",
    "price_book",
    "price_implied",
    "price_rate_instruments",
    "read_curve",
    "read_quotes",
    "screen_quotes",
    "simulate_quotes",
    "update_store",
]

_HOMES = {
    "book": ("price_book",),
    "errors": ("InputError",),
    "files": ("ReadOptions",),
    "implied": ("CalibratedTrees", "price_implied"),
    "nightly": ("RunSummary", "update_store"),
    "quotes": ("QuoteOptions", "QuoteReading", "inspect_quotes", "read_quotes"),
    "rates": (
        "RateCalibration",
        "RateTrees",
        "build_rate_trees",
        "calibrate_rates",
        "load_rate_trees",
        "price_rate_instruments",
        "read_curve",
    ),
    "screen": ("screen_quotes",),
    "simulate": ("simulate_quotes",),
    "store": ("StoredFits", "fits_for", "load_fits"),
    "study": ("Backtest", "FitSettings", "backtest", "fit_quotes"),
}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module(f"{__name__}.plots")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
