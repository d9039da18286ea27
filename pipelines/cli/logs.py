"""The log of a command that may run from cron."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, because a progress bar replaces the stream while it is drawn.
        print("".join(c if c.isprintable() else " " for c in self.format(record)), file=sys.stderr)


@contextmanager
def logging_at(level: int) -> Iterator[logging.Logger]:
    """Log to standard error, one line a message. Off a terminal each has its UTC time and level."""
    layout = "%(message)s" if sys.stderr.isatty() else "%(asctime)s %(levelname)s %(message)s"
    formatter = logging.Formatter(layout, "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler, log = _Handler(), logging.getLogger("smiletree")
    handler.setFormatter(formatter)
    before = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(level)
    log.propagate = False
    try:
        yield log
    finally:
        log.removeHandler(handler)
        log.setLevel(before[0])
        log.propagate = before[1]
