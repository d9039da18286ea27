"""What a user should hear about a file that could nevertheless be read."""

import numpy as np
import pandas as pd

from pipelines.quotes.fields import SOURCED
from pipelines.quotes.options import QuoteOptions

_SAMPLE = 5000


def notes_on(rows: pd.DataFrame, options: QuoteOptions) -> list[str]:
    """One line for each surprise in a sheet's parsed rows."""
    notes = []
    if "exercise" in rows and any(s[:1] in ("a", "A") for s in rows["exercise"].unique()):
        notes.append("some options are American, but parity and the fits treat them as European")
    given = {name: getattr(options, name) for name in SOURCED}
    given["rate"] = options.curve or options.rate
    for name, value in given.items():
        if value is not None and name in rows and rows[name].notna().all():
            notes.append(f"the file's own {name} is used; to replace it, add --ignore {name}")
    strike, price = (rows[name].to_numpy()[:_SAMPLE] for name in ("strike", "price"))
    if "spot" in rows and (known := rows["spot"].to_numpy()[:_SAMPLE] > 0).any():
        ratios = strike[known] / rows["spot"].to_numpy()[:_SAMPLE][known]
        if len(ratios := ratios[ratios > 0]) and not 0.02 < (ratio := np.median(ratios)) < 50:
            notes.append(f"strikes are about {ratio:.3g} times spot; see --strike-divisor")
    if _look_swapped(
        strike,
        price,
        np.asarray(rows["type"][:_SAMPLE] == "call"),
        rows["expiry"].to_numpy()[:_SAMPLE],
    ):
        notes.append("calls rise and puts fall with the strike, so the two seem to be swapped")
    return notes


def _look_swapped(
    strike: np.ndarray, price: np.ndarray, is_call: np.ndarray, expiry: np.ndarray
) -> bool:
    order = np.lexsort((strike, expiry, is_call))
    strike, price, is_call, expiry = (x[order] for x in (strike, price, is_call, expiry))
    neighbours = (is_call[1:] == is_call[:-1]) & (expiry[1:] == expiry[:-1]) & (np.diff(strike) > 0)
    moves = (np.diff(price) * np.where(is_call[1:], 1, -1))[neighbours]
    return bool((moves > 0).sum() >= max(4, 5 * (moves < 0).sum()))
