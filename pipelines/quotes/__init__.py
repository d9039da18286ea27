"""Option quotes: from vendors' files, or a DataFrame, to the quotes table."""

from pipelines.quotes.options import QuoteOptions
from pipelines.quotes.reading import QuoteReading, inspect_quotes, read_quotes

__all__ = ["QuoteOptions", "QuoteReading", "inspect_quotes", "read_quotes"]
