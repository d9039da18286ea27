"""Tables, files, the store, reports and the command line.

Names load on first use, so that `smiletree --help` imports neither JAX nor pandas.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipelines.errors import InputError
    from pipelines.quotes import QuoteOptions, inspect_quotes, read_quotes
    from pipelines.simulate import simulate_quotes
    from pipelines.study import Backtest, FitSettings, backtest, fit_quotes

__all__ = [
    "Backtest",
    "FitSettings",
    "InputError",
    "QuoteOptions",
    "backtest",
    "fit_quotes",
    "inspect_quotes",
    "read_quotes",
    "simulate_quotes",
]

_HOMES = {
    "errors": ("InputError",),
    "quotes": ("QuoteOptions", "inspect_quotes", "read_quotes"),
    "simulate": ("simulate_quotes",),
    "study": ("Backtest", "FitSettings", "backtest", "fit_quotes"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
