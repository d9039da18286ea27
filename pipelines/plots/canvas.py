"""The look that every picture shares."""

import io

import numpy as np
from matplotlib.figure import Figure

COLOURS = ("#1f6fb2", "#d9662b", "#2a9d6f", "#8a56ac", "#c23b55", "#7a6a3a", "#3aa6b9", "#5a6572")


class _NotebookFigure(Figure):
    """Shows itself in a notebook without pyplot, which would keep every figure alive."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


def new_figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] = (7.0, 4.0)
) -> tuple[Figure, np.ndarray]:
    """A figure of `size` inches, and its axes as a flat array."""
    figure = _NotebookFigure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for axis in axes:
        axis.set_prop_cycle(color=COLOURS)
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(color="#e3e8ed", linewidth=0.6)
        axis.set_axisbelow(True)
    return figure, axes


def literal(text: object) -> str:
    """A user's text as a label. matplotlib would read dollar signs as mathematics."""
    return str(text).replace("$", r"\$")
