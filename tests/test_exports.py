"""What has been released stays: every name, argument and flag in `released.txt` must still exist.

After adding to the supported interface, record it with `python -m tests.test_exports`.
"""

import inspect
from importlib import import_module
from pathlib import Path

import typer.main

from pipelines.cli import app

RECORD = Path(__file__).with_name("released.txt")
PACKAGES = [
    "trees",
    "trees.contracts",
    "trees.implied",
    "trees.rates",
    "trees.real_options",
    "calibrate",
    "calibrate.implied",
    "calibrate.incomplete",
    "calibrate.rates",
    "pipelines",
    "pipelines.plots",
]


def interface():
    """The arguments of each exported name, and the flags of each command."""
    found = {}
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            try:
                arguments = inspect.signature(getattr(package, name)).parameters
            except (TypeError, ValueError):
                arguments = {}
            own = [argument for argument in arguments if not argument.startswith("_")]
            found[f"{package.__name__}.{name}"] = [] if name == "Status" else own
    for name, command in typer.main.get_command(app).commands.items():
        flags = [flag for option in command.params for flag in option.opts]
        found[f"smiletree:{name}"] = [flag for flag in flags if flag.startswith("--")]
    return found


def test_nothing_released_is_gone_and_nothing_is_exported_unrecorded():
    now = interface()
    released = {name: rest for name, *rest in map(str.split, RECORD.read_text().splitlines())}
    assert set(now) == set(released)
    assert {name: gone for name in released if (gone := {*released[name]} - {*now[name]})} == {}


if __name__ == "__main__":
    RECORD.write_text("".join(" ".join([name, *rest]) + "\n" for name, rest in interface().items()))
