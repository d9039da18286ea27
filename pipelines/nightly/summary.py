"""What a run did."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class RunSummary:
    """What a run did. It is also saved as JSON, under the same names.

    Attributes:
        status: `ok`, or `failed` with the reason in `error`.
        files, dates, classes, failed, dropped: of the whole input, whenever it was fitted.
            `dropped` counts rows by cause.
        files_read, dates_written, fitted, removed: this run's work. The last two count classes.
        failures: of the classes fitted in this run, how many failed, by cause.
        unreadable: the files that were skipped, and why.
    """

    started: str
    store: str
    package_version: str
    settings: dict[str, Any]
    status: str = "ok"
    error: str | None = None
    seconds: float = 0.0
    files: int = 0
    dates: int = 0
    classes: int = 0
    failed: int = 0
    dropped: dict[str, int] = field(default_factory=dict)
    files_read: int = 0
    dates_written: int = 0
    fitted: int = 0
    removed: int = 0
    failures: dict[str, int] = field(default_factory=dict)
    unreadable: dict[str, str] = field(default_factory=dict)

    @property
    def failure_share(self) -> float:
        """The share of classes that failed: in this run or in the whole input, whichever is more.

        So years of good nights do not dilute a bad one, and a rerun does not hide a bad history.
        """
        new = sum(self.failures.values()) / max(self.fitted, 1)
        return max(new, self.failed / max(self.classes, 1))

    def __str__(self) -> str:
        text = (
            f"Fitted {self.fitted:,} classes in {self.seconds:.1f} s; "
            f"{self.classes - self.fitted:,} were up to date"
        )
        if self.failures:
            causes = ", ".join(f"{count:,} {cause}" for cause, count in self.failures.items())
            text += f"; {sum(self.failures.values()):,} failed ({causes})"
        text += f"; removed {self.removed:,}" if self.removed else ""
        return text + f". Read {self.files_read:,} of {self.files:,} files."
