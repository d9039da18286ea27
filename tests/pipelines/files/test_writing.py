import csv
import errno
import os

import numpy as np
import pandas as pd
import pytest

from pipelines.errors import InputError
from pipelines.files import Column, read_table, write_table


@pytest.mark.parametrize("name", ["out.csv", "out.CSV.gz", "new/out.parquet"])
def test_every_bit_and_every_text_comes_back(tmp_path, name):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "x": [np.nan, *(random.normal(size=199) * 10.0 ** random.integers(-300, 300, 199))],
            "day": pd.date_range("2024-01-01", periods=200).as_unit("ns"),
            "text": random.choice(['a"b', "c,d", "=1+1", "e\nf", "界", ""], 200),
        }
    )
    write_table(frame, tmp_path / name)
    columns = [Column("x"), Column("day", "date"), Column("text", "text")]
    pd.testing.assert_frame_equal(
        read_table(tmp_path / name, columns).require_clean(), frame, check_exact=True
    )


def test_a_spreadsheet_finds_no_formula_and_numbers_stay_numbers(tmp_path):
    formulas = ["=SUM(A1)", "+A1", "-2+3", "@A1", " =A1", "\t=A1"]
    harmless = ["-5", "+1.5e3", "-", "a;=A1", "plain"]
    frame = pd.DataFrame({"=name": formulas + harmless, "x": -1.5})
    frame["category"] = frame["=name"].astype("category")
    frame["mixed"] = [*formulas, *harmless[:-1], 3]
    write_table(frame, tmp_path / "out.csv")
    header, *rows = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert header[0] == "'=name"
    assert [row[0] for row in rows] == [f"'{text}" for text in formulas] + harmless
    assert all(row[1:] == ["-1.5", row[0], row[0]] for row in rows[:-1])


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_table(pd.DataFrame({"x": [1]}), tmp_path / "out.csv")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*out\.csv"):
        write_table(pd.DataFrame({"x": [2]}), tmp_path / "out.csv")
    assert {f.name: f.read_text() for f in tmp_path.iterdir()} == {"out.csv": "x\n1\n"}


def test_an_unknown_ending_is_refused(tmp_path):
    with pytest.raises(InputError, match="must end in"):
        write_table(pd.DataFrame(), tmp_path / "out.xlsx")
