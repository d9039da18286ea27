import json
import re

import pandas as pd
import pytest
from typer.testing import CliRunner

from pipelines import runtime
from pipelines.cli import app
from pipelines.errors import InputError
from pipelines.study import fit_quotes
from tests.pipelines.nightly.desk import DAYS, HISTORY, METHODS, deliver


@pytest.fixture
def command(monkeypatch):
    monkeypatch.setattr(runtime, "enable_compilation_cache", lambda: None)
    return lambda *arguments: CliRunner().invoke(
        app, list(map(str, arguments)), catch_exceptions=False
    )


def test_a_run_from_a_settings_file_logs_and_sums_up(command, tmp_path):
    deliver(HISTORY.drop(columns="rate").rename(columns={"price": "kurs"}), tmp_path / "quotes")
    (tmp_path / "desk.toml").write_text(
        'quotes = ["quotes"]\nstore = "fits"\nsummary = "run.json"\nrate = "3.5%"\n'
        'methods = ["dk", "pc1"]\nsteps = [25, 26]\nmax_days = 20\nforward = "spot"\n'
        'column = { price = "kurs" }\nrefit = false\n'
    )
    run = command("calibrate", "--config", tmp_path / "desk.toml", "--methods", "pc2")
    assert (run.exit_code, run.stdout) == (0, "")
    lines = run.stderr.splitlines()
    assert all(re.match(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ INFO ", line) for line in lines)
    assert "Fitted 4 classes" in lines[-1]
    summary = json.loads((tmp_path / "run.json").read_text())
    assert summary["settings"]["methods"] == ["pc2"]
    assert summary["dropped"] == {"--max-days": 72}
    assert set(pd.read_parquet(tmp_path / "fits")["rate"]) == {0.035}
    assert command("calibrate", "--config", tmp_path / "desk.toml", "--quiet").output == ""


@pytest.mark.parametrize(
    ("text", "message"),
    [("min-volum = 1", "did you mean 'min-volume'"), ("rate =", "line 1|end of")],
)
def test_a_bad_settings_file_is_refused(command, tmp_path, text, message):
    (tmp_path / "desk.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        command("calibrate", "--config", tmp_path / "desk.toml")


def test_exit_status(command, quotes, store):
    deliver(HISTORY[:18].assign(price=0.0), quotes)
    usual = ["calibrate", quotes, "--store", store, "--methods", METHODS]
    assert command(*usual).exit_code == 0
    assert command(*usual, "--max-failures", 0.1).exit_code == 1
    for arguments in ([store / "none", "--store", store], [quotes, "--store", quotes.parent]):
        run = command("calibrate", *arguments)
        assert (run.exit_code, run.stderr.count("\n")) == (2, 1)


def test_export_gives_the_table_of_a_direct_fit(command, unbroken, tmp_path):
    assert command("export", unbroken / "store", "--out", tmp_path / "a.parquet").exit_code == 0
    exported, direct = pd.read_parquet(tmp_path / "a.parquet"), fit_quotes(HISTORY, methods=METHODS)
    key = ["date", "expiry"]
    exported = exported.astype(dict.fromkeys(key, "datetime64[ns]"))
    pd.testing.assert_frame_equal(
        exported,
        direct.reset_index(drop=True),
        check_exact=True,
        check_like=True,
        check_dtype=False,
    )
    narrow = ["--start", DAYS[1], "--end", DAYS[2], "--methods", "dk", "--provenance"]
    command("export", unbroken / "store", "--out", tmp_path / "b.csv", *narrow)
    part = pd.read_csv(tmp_path / "b.csv")
    assert part["date"].tolist() == [DAYS[1]] * 2 + [DAYS[2]] * 2 and "fingerprint" in part
