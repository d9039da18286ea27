"""Fits kept on disk: Parquet, partitioned by date."""

from pipelines.store.loading import StoredFits, fits_for, load_fits

__all__ = ["StoredFits", "fits_for", "load_fits"]
