"""`smiletree price`: price a book, with Greeks if asked for."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pipelines.cli.reading import reads_files
from pipelines.cli.terminal import Precision, PrecisionOption, print_table, progress_bar
from pipelines.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from pipelines.files import ReadOptions

_MOST_CAUSES = 10


def register(app: typer.Typer) -> None:
    app.command("price")(price)


@reads_files
def price(
    book: Annotated[
        Path,
        typer.Argument(
            help="A table of type, exercise, spot, strike, years, rate, dividend_yield and vol."
        ),
    ],
    out: Annotated[Path, typer.Option(help="Write the priced book here, as .csv or .parquet.")],
    tree: Annotated[
        str | None,
        typer.Option(
            help="A textbook tree: crr, jarrow-rudd, tian, leisen-reimer, bbs or bbsr.",
            show_default="an accurate method for each row",
        ),
    ] = None,
    steps: Annotated[
        int | None,
        typer.Option(help="At most 20000.", show_default="256 with --tree, else as each row needs"),
    ] = None,
    greeks: Annotated[
        bool, typer.Option("--greeks", help="Add delta, gamma, theta, vega and rho.")
    ] = False,
    precision: PrecisionOption = Precision.float64,
    *,
    reading: "ReadOptions",
) -> None:
    """Price a book of stock and currency contracts. A bad row gets a status, not a price."""
    from pipelines.book import price_book
    from pipelines.files import check_destination, write_table
    from pipelines.runtime import enable_compilation_cache

    check_destination(out)
    if out.exists() and book.exists() and out.samefile(book):
        raise InputError(f"{out}: is the book itself; write to another file")
    enable_compilation_cache()
    with progress_bar("Pricing") as progress:
        priced = price_book(
            book,
            tree=tree,
            steps=steps,
            greeks=greeks,
            precision=precision.value,
            options=reading,
            progress=progress,
        )
    write_table(priced, out)
    print_outcome(priced)
    if "dividend_yield" not in priced:
        typer.echo("The book has no dividend_yield column, so yields were taken as 0")
    typer.echo(f"Wrote {out}")


def print_outcome(priced: "pd.DataFrame") -> None:
    """Say how many rows were priced, and why the others were not."""
    failed = priced.loc[priced["status"] != "ok", ["status"]]
    typer.echo(f"Priced {len(priced) - len(failed):,} of {len(priced):,} rows")
    if len(failed):
        causes = failed.assign(row=failed.index + 1).groupby("status", sort=False)["row"]
        table = causes.agg(**{"rows": "size", "first row": "first"}).reset_index()
        print_table(table.nlargest(_MOST_CAUSES, "rows")[["rows", "first row", "status"]])
        if len(table) > _MOST_CAUSES:
            typer.echo(f"The status column has {len(table) - _MOST_CAUSES:,} more causes")
