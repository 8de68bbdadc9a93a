import functools
import subprocess
import sys

import pandas as pd
import pytest

from inhmm_jax import __version__
from inhmm_jax.command import cli, demo


def test_the_version_is_printed_without_importing_jax():
    code = "import sys; sys.modules['jax'] = None; "
    code += "from inhmm_jax.command.cli import main; main(['--version'])"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout == f"inhmm-jax {__version__}\n"


def test_a_command_is_required(capsys):
    with pytest.raises(SystemExit, match="2"):
        cli.main([])
    assert "demo" in capsys.readouterr().err


def test_a_missing_folder_is_reported_before_the_fit(tmp_path, capsys):
    assert cli.main(["demo", "--picture", str(tmp_path / "absent" / "demo.png")]) == 1
    printed = capsys.readouterr()
    assert "There is no folder" in printed.err
    assert printed.out == ""


def test_the_demo_dates_the_two_longest_spells_of_each_phase():
    months = pd.date_range("2000-01", periods=10, freq="MS")
    spells = demo._longest_spells(pd.Series([1, 0, 0, 1, 1, 1, 0, 1, 1, 2], months))
    assert spells.astype(str).reset_index().to_numpy().tolist() == [
        [0, "2000-02", "2000-03", "2"],
        [0, "2000-07", "2000-07", "1"],
        [1, "2000-04", "2000-06", "3"],
        [1, "2000-08", "2000-09", "2"],
        [2, "2000-10", "2000-10", "1"],
    ]


@pytest.mark.slow
def test_the_demo_prints_diagnostics_and_the_held_out_months(tmp_path, capsys, monkeypatch):
    """On a short stretch. CI runs the whole demo from an installed wheel."""
    table = demo.datasets.filardo().tail(28)
    brief = {"num_warmup": 50, "num_samples": 50, "thinning": 1}
    monkeypatch.setattr(demo.datasets, "filardo", lambda: table)
    monkeypatch.setattr(demo, "fit", functools.partial(demo.fit, **brief))
    picture = tmp_path / "demo.png"
    assert cli.main(["demo", "--picture", str(picture)]) == 0
    printed = capsys.readouterr().out
    assert "r_hat" in printed
    last = next(line for line in printed.splitlines() if line.startswith("1991-04"))
    assert float(last.split()[-1]) == pytest.approx(table["growth"].iloc[-1], abs=0.005)
    assert picture.read_bytes().startswith(b"\x89PNG")
