"""A report is a title and sections of text, tables and figures, in one HTML file."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from pipelines.formatting import format_cell

MAX_TABLE_ROWS = 500


@dataclass(frozen=True)
class Table:
    caption: str
    frame: pd.DataFrame


@dataclass(frozen=True)
class Picture:
    caption: str
    figure: Figure


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[str | Table | Picture]


def render_page(title: str, subtitle: str, sections: Sequence[Section]) -> str:
    """The page's HTML. It loads nothing, runs no script, and escapes all text."""
    environment = Environment(
        loader=PackageLoader("pipelines.report"), autoescape=True, undefined=StrictUndefined
    )
    environment.filters.update(cell=format_cell, png=_png)
    return environment.get_template("page.html").render(
        title=title,
        subtitle=subtitle,
        sections=sections,
        max_rows=MAX_TABLE_ROWS,
        version=version("smiletree"),
    )


def _png(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120)
    return base64.b64encode(buffer.getvalue()).decode()
