"""Books to test with."""

import numpy as np
import pandas as pd

GREEKS = ["delta", "gamma", "theta", "vega", "rho"]
ORDINARY = {
    "type": "call",
    "exercise": "european",
    "spot": 100.0,
    "strike": 100.0,
    "years": 1.0,
    "rate": 0.05,
    "dividend_yield": 0.0,
    "vol": 0.2,
}


def book_of(*rows, **shared):
    """One row for each set of differences from an ordinary call."""
    return pd.DataFrame([ORDINARY | shared | row for row in rows])


def random_book(count, seed):
    random = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "type": random.choice(["call", "put"], count),
            "exercise": random.choice(["european", "american"], count),
            "spot": 100.0,
            "strike": random.uniform(70, 130, count),
            "years": random.integers(30, 1096, count) / 365,
            "rate": random.uniform(0.001, 0.08, count),
            "dividend_yield": random.uniform(0, 0.05, count) * (random.random(count) < 0.7),
            "vol": random.uniform(0.1, 0.6, count),
        }
    )


def arguments_of(book):
    """The book as the arguments of a pricer in `trees`."""
    names = ["spot", "strike", "years", "rate", "vol", "dividend_yield"]
    return {name: book[name].to_numpy(float) for name in names} | {
        "is_call": (book["type"] == "call").to_numpy(bool),
        "is_american": (book["exercise"] == "american").to_numpy(bool),
    }
