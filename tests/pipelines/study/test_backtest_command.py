import subprocess
import sys

import pandas as pd
import pytest

from pipelines import simulate_quotes


def test_the_demo_writes_its_tables_and_a_new_day_compiles_nothing(smiletree, tmp_path):
    run = smiletree("demo", "--days", 3, "--out", tmp_path / "demo")
    assert run.returncode == 0, run.stderr
    summary = pd.read_csv(tmp_path / "demo/summary.csv")
    assert summary["classes"].tolist() == [18] * 4 + [12] * 4
    assert f"{summary['sse'][2]:.4g}" in run.stdout
    classes = pd.read_csv(tmp_path / "demo/classes.csv")
    assert {"date", "expiry", "method", "status", "alpha", "beta", "sse", "parity_floor"} <= {
        *classes
    }
    assert "Table 8" in (tmp_path / "demo/report.html").read_text()

    simulate_quotes(2, expiries=2, strikes=150, seed=9).to_csv(tmp_path / "new.csv", index=False)
    run = smiletree("backtest", tmp_path / "new.csv", "--out", tmp_path, JAX_LOG_COMPILES="1")
    assert run.returncode == 0, run.stderr
    assert run.stderr.count("compilation cache hit") == run.stderr.count("Compiling jit") > 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("date,expiry,type,price,spot,rate\n2020-01-02,2020-02-21,call,5,100,0\n", "strike"),
    ],
)
def test_an_unusable_file_gets_one_line(smiletree, tmp_path, text, cause):
    (tmp_path / "quotes.csv").write_text(text)
    run = smiletree("backtest", tmp_path / "quotes.csv", "--out", tmp_path / "out")
    (line,) = run.stderr.splitlines()
    assert run.returncode == 2 and cause in line and "quotes.csv" in line


def test_help_imports_neither_jax_nor_pandas():
    command = [sys.executable, "-X", "importtime", "-m", "pipelines", "--help"]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "typer" in imported and not imported & {"jax", "pandas", "numpy"}


@pytest.mark.slow
def test_one_and_four_devices_agree(smiletree, tmp_path):
    for count in ("1", "4"):
        run = smiletree("demo", "--out", tmp_path / count, JAX_NUM_CPU_DEVICES=count)
        assert run.returncode == 0, run.stderr
    for name in ("classes.csv", "forecasts.csv"):
        one, four = (pd.read_csv(tmp_path / count / name) for count in "14")
        pd.testing.assert_frame_equal(one, four, rtol=1e-9)


@pytest.mark.slow
def test_robustness_adds_tables_9_and_10(smiletree, tmp_path):
    simulate_quotes(3).to_csv(tmp_path / "quotes.csv", index=False)
    run = smiletree(
        "backtest", tmp_path / "quotes.csv", "--out", tmp_path, "--methods", "pc2", "--robustness"
    )
    assert run.returncode == 0, run.stderr
    page = (tmp_path / "report.html").read_text()
    assert "Table 9. With 50 and 51 steps" in page and "Table 10. Fitted to relative" in page
