"""Keeping a store of fits up to date with a folder of quotes."""

from pipelines.nightly.run import update_store
from pipelines.nightly.summary import RunSummary

__all__ = ["RunSummary", "update_store"]
