"""The `smiletree` command. Its modules import JAX and pandas only when a command runs."""

import importlib
import pkgutil
import sys

import typer

from pipelines.errors import InputError

app = typer.Typer(
    help="Binomial trees in JAX: price books, calibrate implied and rate trees, backtest them.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)


@app.callback()
def _root() -> None:
    pass


for _module in pkgutil.iter_modules(__path__):
    _register = getattr(importlib.import_module(f"{__name__}.{_module.name}"), "register", None)
    if _register:
        _register(app)


def main() -> None:
    """Run the command. Exit status: 0 done, 1 failed, 2 unusable arguments or input."""
    try:
        app(prog_name="smiletree")
    except (InputError, OSError) as error:
        print(f"smiletree: {' '.join(str(error).splitlines())}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
