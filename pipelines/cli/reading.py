"""The options of every command that reads a user's files."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import typer

from pipelines.errors import InputError

Command = Callable[..., None]


def option(kind: Any, flag: str, metavar: str, text: str, panel: str) -> Any:
    """The annotation of an option that may be left out."""
    declared = typer.Option(flag, metavar=metavar, help=text, rich_help_panel=panel)
    return Annotated[kind | None, declared]


_file = functools.partial(option, panel="Reading files")

FILE_OPTIONS = {
    "columns": _file(
        list[str], "--column", "OURS=THEIRS", "Name a column, as in price=Close or price=#7."
    ),
    "header": _file(str, "--header", "A,B,C", "Column names for a file without a header row."),
    "units": _file(
        list[str], "--unit", "COLUMN=UNIT", "percent, decimal or bp, as in rate=percent."
    ),
    "date_order": _file(str, "--date-order", "ORDER", "dmy, mdy or ymd, for 01/02/2024."),
    "decimal_mark": _file(str, "--decimal-mark", "MARK", "A point or a comma, for 1.234."),
    "encoding": _file(str, "--encoding", "NAME", "The text encoding, such as cp1251."),
    "delimiter": _file(str, "--delimiter", "CHAR", "One character, or tab or space."),
    "sheet": _file(str, "--sheet", "NAME", "The sheet of a workbook or member of an archive."),
}


def with_options(
    command: Command, annotations: Mapping[str, Any], build: Callable[..., Any]
) -> Command:
    """Replace a command's parameter `reading` by options, and pass it `build(**given)`."""
    signature = inspect.signature(command)
    own = [p for p in signature.parameters.values() if p.name != "reading"]
    keyword = inspect.Parameter.KEYWORD_ONLY
    added = [
        inspect.Parameter(f"reading_{name}", keyword, default=None, annotation=annotation)
        for name, annotation in annotations.items()
    ]

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        values = {name: arguments.pop(f"reading_{name}", None) for name in annotations}
        given = {name: value for name, value in values.items() if value not in (None, [], ())}
        for name, flag in (("columns", "--column"), ("units", "--unit")):
            if name in given:
                given[name] = _pairs(given[name], flag)
        command(**arguments, reading=build(**given))

    run.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in own + added}
    return run


def _pairs(items: list[str], flag: str) -> dict[str, str]:
    pairs = {}
    for item in items:
        name, _, value = item.partition("=")
        if not name.strip() or not value.strip():
            raise InputError(f"{flag} takes NAME=VALUE, not {item!r}")
        pairs[name.strip().lower()] = value.strip()
    return pairs


def reads_files(command: Command) -> Command:
    """Give a command the file options. It receives them as `reading`, a `ReadOptions`."""

    def build(**given: Any) -> Any:
        from pipelines.files import ReadOptions

        return ReadOptions(**given)

    return with_options(command, FILE_OPTIONS, build)
