"""The `smiletree` command. Its modules import JAX and pandas only when a command runs."""

import sys
from importlib.metadata import version
from typing import Annotated

import typer

from pipelines.cli import (
    backtest,
    bench,
    calibrate,
    export,
    price,
    price_implied,
    quotes,
    rates,
    screen,
)
from pipelines.errors import InputError

app = typer.Typer(
    help="Binomial trees in JAX: price books, calibrate implied and rate trees, backtest them.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)


for _module in (backtest, price, price_implied, quotes, screen, calibrate, export, rates, bench):
    _module.register(app)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"smiletree {version('smiletree')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run the command. Exit status: 0 done, 1 failed, 2 unusable arguments or input."""
    try:
        app(prog_name="smiletree")
    except (InputError, OSError) as error:
        print(f"smiletree: {' '.join(str(error).splitlines())}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
