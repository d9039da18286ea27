"""Books of contracts: reading and checking them, and pricing them in bulk."""

from pipelines.book.pricing import price_book

__all__ = ["price_book"]
