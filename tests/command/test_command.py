"""`inhmm forecast`. The fits here share one compiled sampler."""

import io
import subprocess
import sys

import arviz as az
import numpy as np
import pandas as pd
import pytest

import inhmm_jax as inhmm
from inhmm_jax.command import cli, text_output
from tests.support.outbreaks import CASES, MONTHS, RAIN

BRIEF = ["--num-warmup", "100", "--num-samples", "100", "--num-chains", "2", "--thinning", "1"]
TABLE = pd.DataFrame({"Cases": CASES, "rain mm": RAIN})
COLUMNS = ["--response", "cases", "--predictor", "Rain MM"]


@pytest.fixture
def run(tmp_path, capsys):
    def run(table, *arguments, command="forecast"):
        table.to_csv(tmp_path / "in.csv", sep=";", decimal=",", date_format="%d.%m.%Y")
        status = cli.main([command, str(tmp_path / "in.csv"), *map(str, arguments)])
        return status, *capsys.readouterr()

    return run


def test_a_dry_run_prints_the_columns_as_read_without_jax(tmp_path):
    path = tmp_path / "in.csv"
    path.write_text(
        "Title\nn;Month;=evil();Cases\n1;Mar 2020;1,5;7,0\n2;Jan 2020;-2;NA\n3;Apr 2020;0;1\n"
    )
    code = "import sys; sys.modules['jax'] = None; "
    code += "from inhmm_jax.command.cli import main; exit(main())"
    arguments = ["forecast", path, "--response", "cases", "--predictor", "=evil()", "--dry-run"]
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments], capture_output=True, text=True, check=True
    )
    rows = ["2020-01-01,,-2", "2020-02-01,,", "2020-03-01,7,1.5", "2020-04-01,1,0"]
    assert done.stdout.splitlines() == ["Month,Cases,'=evil()", *rows]
    assert done.stderr.startswith("inhmm: Skipped periods")


def test_a_factor_is_read_as_text_and_other_text_is_refused(run):
    table = TABLE.assign(Spray=np.resize(["none", "full", "NA"], len(TABLE)))
    status, _, said = run(table, *COLUMNS, "spray", "--dry-run")
    assert status == 1
    assert "--factor 'Spray'" in said
    status, printed, _ = run(table, *COLUMNS, "--factor", "spray", "--dry-run")
    assert [row.split(",")[-1] for row in printed.split()[2:5]] == ["none", "full", ""]


def districts():
    parts = {"north": TABLE, "south": TABLE.assign(Cases=5 * CASES), "late": TABLE[3:]}
    return pd.concat(part.assign(district=name) for name, part in parts.items())


@pytest.mark.parametrize(
    ("flags", "cause"),
    [([], "--group COL"), (["--group", "district", "--model", "normal"], "Only surveillance")],
)
def test_what_cannot_be_pooled_is_refused(run, flags, cause):
    status, _, said = run(districts() if flags else TABLE, *COLUMNS, "--pool", *flags)
    assert status == 1
    assert cause in said


@pytest.mark.slow
def test_pooled_groups_have_one_fit_and_a_forecast_each(run, tmp_path):
    out = tmp_path / "out"
    flags = ["--group", "district", "--pool", "--horizon", 2, "--out", out]
    status, printed, said = run(districts(), *COLUMNS, *flags, *BRIEF)
    assert status == 0
    assert "left out" not in said  # a group keeps its own season, whenever it begins
    assert printed.count("district_") == 1
    assert [path.name for path in out.glob("*.nc")] == ["fit.nc"]
    level = az.from_netcdf(out / "fit.nc")["posterior"]["district_level"].mean(["chain", "draw"])
    assert level.sel(sequence="south") - level.sel(sequence="north") == pytest.approx(1.6, abs=0.4)
    medians = pd.read_csv(out / "forecast.csv").groupby("district")["50%"].sum()
    assert 3.5 < medians["south"] / medians["north"] < 7
    assert 0.7 < medians["late"] / medians["north"] < 1.4


def test_a_forecast_is_printed_and_saved(run, tmp_path):
    out = tmp_path / "results" / "first"
    status, printed, said = run(TABLE, *COLUMNS, "--horizon", 2, "--out", out, *BRIEF)
    assert status == 0
    assert "The model is inhmm.models.surveillance(period=12)" in said
    assert "drawn from the past" in said
    assert "dwell" in said
    assert "dwell" not in printed
    assert "r_hat" in printed
    assert "inhmm" not in printed
    assert sorted(path.name for path in out.iterdir()) == ["fit.nc", "forecast.csv", "forecast.png"]
    saved = pd.read_csv(out / "forecast.csv", index_col="month", parse_dates=True)
    assert list(saved.index) == list(MONTHS.shift(2)[-2:])
    assert str(saved.index[0].date()) in printed

    idata = az.from_netcdf(out / "fit.nc")
    model = eval(idata.attrs["inhmm_model"], {"inhmm": inhmm})
    again = inhmm.forecast(model, idata, horizon=2).to_dataframe()
    np.testing.assert_allclose(again["50%"], saved["50%"], rtol=0.2)

    before = (out / "forecast.csv").read_bytes()
    status, printed, said = run(TABLE, *COLUMNS, "--out", out, *BRIEF)
    assert (status, printed, (out / "forecast.csv").read_bytes()) == (1, "", before)
    assert "--overwrite" in said


@pytest.mark.slow
def test_names_from_the_file_stay_text(run, tmp_path):
    names, out = ["../../up", "=cmd()\x1b[2J", r"$\broken$"], tmp_path / "out"
    table = pd.concat(
        [*(TABLE.assign(place=name) for name in names), TABLE[:4].assign(place="few")]
    )
    out.mkdir()
    (out / "forecast.csv").write_text("old")
    arguments = ["--group", "place", "--out", out, "--overwrite", *BRIEF]
    status, printed, said = run(table, *COLUMNS, *arguments)
    assert status == 0
    assert "These groups were left out: 'few'" in said
    assert "\x1b[2J" not in printed + said
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.csv", "out"]
    assert sorted(path.stem for path in out.glob("*.nc")) == [
        "fit-1-broken",
        "fit-2-up",
        "fit-3-cmd_2J",
    ]
    places = pd.read_csv(out / "forecast.csv")["place"].unique()
    assert list(places) == [r"$\broken$", "../../up", r"'=cmd()\x1b[2J"]


@pytest.mark.parametrize("link", [None, "symlink_to", "hardlink_to"])
def test_the_file_that_is_read_is_never_replaced(tmp_path, capsys, link):
    TABLE.to_csv(source := tmp_path / ("data.csv" if link else "states.csv"))
    if link:
        getattr(tmp_path / "probabilities.csv", link)(source)
    before, flags = source.read_bytes(), ["--out", str(tmp_path), "--overwrite"]
    assert cli.main(["states", str(source), *COLUMNS, *flags]) == 1
    assert "which is the file that is read" in capsys.readouterr().err
    assert source.read_bytes() == before


def test_a_second_run_removes_what_the_first_wrote_and_nothing_else(run, tmp_path):
    out = tmp_path / "out"
    flags = [*COLUMNS, "--out", out, "--overwrite", *BRIEF]
    assert run(TABLE.assign(mean="a"), *flags, "--group", "mean")[0] == 0
    assert (out / "forecast.csv").read_text().startswith("mean_,month,mean,")
    (out / "fit-1-kept.nc").write_bytes((out / "fit-1-a.nc").read_bytes())
    (out / "forecast-9-mine.png").write_text("mine")
    status, _, said = run(TABLE, *flags)
    assert (status, "'fit-1-kept.nc', 'forecast-9-mine.png'" in said) == (0, True)
    names = {"fit.nc", "forecast.csv", "forecast.png", "fit-1-kept.nc", "forecast-9-mine.png"}
    assert {path.name for path in out.iterdir()} == names


@pytest.mark.slow
def test_a_short_group_has_a_model_of_its_own_and_a_forecast(run):
    table = pd.concat([TABLE[-15:].assign(site="new"), TABLE.assign(site="old")])
    status, printed, said = run(table, "--response", "cases", "--group", "site", *BRIEF)
    assert status == 0
    assert "of 'new' is inhmm.models.switching(" in said
    assert "of 'old' is inhmm.models.surveillance(" in said
    assert printed.count("2013-01-01") == 2


def test_no_two_columns_of_a_written_table_have_one_name():
    states = pd.DataFrame({"state": [0], "state_": [1]}, pd.Index([5], name="state"))
    written = text_output.as_csv(text_output.by_group({"Iowa": states}, "state"))
    assert written == "state___,state__,state,state_\nIowa,5,0,1\n"


def test_a_refusal_is_the_only_message(run):
    gappy = TABLE.assign(Cases=CASES.where(MONTHS != "2003-05", -9999)).drop(MONTHS[9])
    status, _, said = run(gappy[:10], *COLUMNS)
    assert (status, len(said.splitlines())) == (1, 1)
    assert len(run(gappy, *COLUMNS, "--dry-run")[2].splitlines()) == 3


def test_a_failure_while_saving_leaves_nothing(run, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise OSError("The disk is full.")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    status, _, said = run(TABLE, *COLUMNS, "--horizon", 2, "--out", tmp_path / "out", *BRIEF)
    assert (status, said.splitlines()[-1]) == (1, "inhmm: The disk is full.")
    assert [path.name for path in tmp_path.iterdir()] == ["in.csv"]


@pytest.mark.parametrize(
    ("table", "arguments", "message"),
    [
        (TABLE, ["--response", "case"], "Did you mean 'Cases'"),
        (TABLE[8:15], COLUMNS, "too few rows"),
        (
            TABLE.assign(**{"rain mm": RAIN.where(MONTHS != "2003-05")}),
            COLUMNS,
            "gap at 2003-05-01",
        ),
        (TABLE, [*COLUMNS, "--horizon", 10**9], "limit of 1000"),
        (pd.concat([TABLE, TABLE]), COLUMNS, "--group"),
    ],
)
def test_bad_input_gives_one_message_and_writes_nothing(run, tmp_path, table, arguments, message):
    status, printed, said = run(table, *arguments, "--out", tmp_path / "out")
    assert (status, printed, len(said.splitlines())) == (1, "", 1)
    assert message in said
    assert not (tmp_path / "out").exists()


def test_a_dry_run_reads_back_as_itself(run):
    _, printed, _ = run(TABLE, *COLUMNS, "--dry-run")
    np.testing.assert_allclose(pd.read_csv(io.StringIO(printed), index_col="month"), TABLE)


def test_a_dry_run_says_if_it_found_no_time_and_quotes_a_semicolon(run):
    table = TABLE.assign(place="a;=1+1").reset_index(drop=True)
    _, printed, said = run(table, *COLUMNS, "--group", "place", "--dry-run")
    assert "no time column" in said
    assert printed.splitlines()[1].startswith('"a;=1+1",')


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--group", "site"], ["--group", "site", "--pool"]])
def test_states_are_found_printed_and_saved(run, tmp_path, flags):
    rng, out = np.random.default_rng(0), tmp_path / "out"
    table = pd.concat(TABLE.assign(site=name) for name in "ab") if flags else TABLE
    rain = rng.normal(size=len(table))
    table = table.assign(rain=rain, flow=rng.normal(10 + 8 * (rain > 0)))
    settled = [*BRIEF, "--num-warmup", 1000, "--thinning", 10]
    columns = ["--response", "flow", "--predictor", "rain", "--out", out]
    status, printed, said = run(table, *columns, *flags, *settled, command="states")
    assert status == 0
    assert "student_t" in said
    assert "ahead" not in said
    assert float(printed.split()[-1]) > 0.9  # the relevance of rain
    found, by_row = (pd.read_csv(out / f"{name}.csv") for name in ("states", "probabilities"))
    np.testing.assert_allclose(found["mean"], np.resize([10, 18], len(found)), atol=0.5)
    assert list(by_row["state"]) == list(1 * (table["rain"] > 0))
    assert ("site" in by_row) == bool(flags)
    assert len(list(out.glob("states*.png"))) == len(found) / 2


@pytest.mark.slow
def test_several_responses_share_their_states(run, tmp_path):
    rng, is_wet = np.random.default_rng(0), np.arange(len(TABLE)) // 12 % 2
    amounts = rng.gamma(4, 0.25 + 5 * is_wet, (2, len(TABLE))) * (rng.random((2, len(TABLE))) < 0.7)
    table = TABLE.assign(hill=amounts[0], lake=10 * amounts[1])
    flags = ["--response", "hill", "lake", "--predictor", "rain mm", *BRIEF, "--out", tmp_path]
    status, _, said = run(table, *flags, command="states")
    assert (status, "family='hurdle_gamma'" in said) == (0, True)
    found = pd.read_csv(tmp_path / "states.csv")[["mean hill", "mean lake"]]
    np.testing.assert_allclose(found, table[["hill", "lake"]].groupby(is_wet).mean(), rtol=0.2)
    assert run(table, *flags, "--horizon", 2, "--overwrite")[0] == 0
    ahead = pd.read_csv(tmp_path / "forecast.csv")
    assert list(ahead["response"]) == ["hill", "hill", "lake", "lake"]
    assert ahead["mean"][2] > 4 * ahead["mean"][0]
    assert "takes one response" in run(table, *flags[:3], "--model", "surveillance")[2]
