"""Straight-line smiles by least squares, for many classes at once."""

import numpy as np

from trees.smiles import LinearSmile


def fit_linear_smiles(
    owner: np.ndarray, strikes: np.ndarray, vols: np.ndarray, classes: int
) -> LinearSmile:
    """Regress volatility on strike within each class. `owner` is the class of each quote.

    Quotes whose volatility is NaN are left out. A class with fewer than two strikes left gets NaN.
    """
    known = np.isfinite(vols)
    owner, strikes, vols = owner[known], strikes[known], vols[known]

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(owner, values, classes)

    count = np.maximum(np.bincount(owner, minlength=classes), 1)
    centre, level = total(strikes) / count, total(vols) / count
    offsets = strikes - centre[owner]
    spread = total(offsets * offsets)
    slope = total(offsets * (vols - level[owner])) / np.where(spread > 0, spread, np.nan)
    return LinearSmile(level - slope * centre, slope)
