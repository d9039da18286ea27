"""A small simulated history, and what the tests do with it."""

from functools import partial

from pipelines import nightly
from pipelines.files import write_table
from pipelines.simulate import simulate_quotes

HISTORY = simulate_quotes(4, expiries=2, strikes=9, seed=3)
DAYS = [f"{day:%Y-%m-%d}" for day in HISTORY["date"].unique()]

METHODS = "dk,pc1,pc2"  # one compiled program serves these

update_store = partial(nightly.update_store, methods=METHODS)


def deliver(quotes, folder):
    for day, rows in quotes.groupby("date"):
        write_table(rows, folder / f"{day:%Y-%m-%d}.csv")


def contents(store):
    """Every byte of a store, but for the two files that record its own past."""
    files = (file for file in store.rglob("*") if file.is_file())
    own = ("_ledger.json", "_last_run.json")
    return {str(f.relative_to(store)): f.read_bytes() for f in files if f.name not in own}


def written(store):
    return {file.parent.name[5:]: file.stat().st_ino for file in store.glob("date=*/*.parquet")}
