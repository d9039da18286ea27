"""How a table's cell reads to a person, in the terminal and in reports."""

from datetime import date

import numpy as np
import pandas as pd


def format_cell(cell: object) -> str:
    """About four significant digits, ISO dates, and nothing for a missing value."""
    if pd.isna(cell):
        return ""
    if isinstance(cell, date):
        return f"{cell:%Y-%m-%d}"
    if isinstance(cell, int | np.integer) and not isinstance(cell, bool):
        return str(cell)
    if isinstance(cell, float | np.floating):
        return f"{cell:.1f}" if 1000 <= abs(float(cell)) < 1e9 else f"{cell:.4g}"
    return "".join(c if c.isprintable() else " " for c in str(cell))
