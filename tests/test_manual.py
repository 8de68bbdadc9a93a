"""The manual's examples run, with short chains, and its links and list of names are whole."""

import doctest
import functools
import inspect
import re
import shlex
import tomllib
from pathlib import Path

import arviz
import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inhmm_jax as inhmm
from inhmm_jax.command import cli
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.reading import read_problem
from tests.support.outbreaks import CASES, RAIN

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: path.read_text("utf-8") for name, path in PAGES.items()}
TESTED_APART = ("README.md", "writing-models.md", "architecture.md")
BRIEF = {"num_warmup": 30, "num_samples": 30, "num_chains": 1, "thinning": 1}
MODULES = (inhmm, inhmm.models, inhmm.plots, inhmm.features, inhmm.datasets)
CALLED_BY_USERS = {
    f"{module.__name__.split('.')[-1]}.{name}": value
    for module in MODULES
    for name in module.__all__
    if inspect.isfunction(value := getattr(module, name)) or name in ("StickPrior", "BeamGibbs")
}


@pytest.fixture
def in_a_users_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"cases": CASES, "rain": RAIN}).to_csv("cases.csv")
    for name in ("fit", "fit_batch", "backtest", "forecast_table"):
        monkeypatch.setattr(inhmm, name, functools.partial(getattr(inhmm, name), **BRIEF))


def assert_plausible(prediction, horizon):
    """Next month's cases are within a factor of three of this month's, and uncertain."""
    low, median, high = prediction.quantile([0.05, 0.5, 0.95]).T
    assert len(median) == horizon
    assert CASES.iloc[-1] / 3 < median[0] < 3 * CASES.iloc[-1]
    assert (low < high).all()


def check_index(table, result, x, prediction, **_):
    assert_array_equal(table["cases"], CASES)
    assert_allclose(x[4:], RAIN.rolling(4).sum().shift()[4:])
    assert_allclose(pd.read_csv("results/forecast.csv")["mean"], result.to_dataframe()["mean"])
    assert_plausible(prediction, 3)


def check_ready_made(seasonal, prediction, over_100, epidemic, **_):
    assert read_problem(seasonal, read_observations(RAIN, CASES)).program.memory == 1
    assert_plausible(prediction, 12)
    assert_allclose(over_100, (prediction.paths > 100).mean(0), atol=0.3)
    assert_allclose(epidemic["threshold"], [CASES.groupby(CASES.index.year).sum().quantile(0.75)])


def check_reading_a_fit(scores, **_):
    by_method = scores.groupby("method")
    assert by_method.size().tolist() == [12 * 3] * 3
    assert by_method["in_95"].mean().min() > 0.6
    assert by_method["crps"].mean().between(0.05, 1).all()  # on the scale of log(1 + cases)


def check_new_data(first_known, from_an_ensemble, decoding, replicas, watch, north, total, **_):
    assert_plausible(first_known, 3)
    assert_plausible(from_an_ensemble, 12)
    assert_allclose(decoding.filtered.sum(axis=1), np.ones(12))
    assert -7 < decoding.log_density.mean() < -3
    assert_allclose(watch.history["log_density"].mean(), decoding.log_density.mean(), atol=0.3)
    assert 1 / 3 < replicas["y"].median() / CASES.median() < 3
    assert_array_equal(north.history.iloc[:, 0], CASES[:60])
    assert total.mean() > north.paths.mean()


def check_computing(fits, again, forecasts, totals, results, **_):
    assert_array_equal(again["north"]["posterior"]["slopes"], fits["north"]["posterior"]["slopes"])
    assert CASES.iloc[-1] / 3 < forecasts.loc["north", "50%"].iloc[0] < 3 * CASES.iloc[-1]
    assert totals.loc["plain", "difference"] < -2 * totals.loc["plain", "se"]  # it has no lag
    assert_array_equal(results["north"]["observed_data"]["y"], CASES)


def check_format(model, idata, prediction, x_future, **_):
    assert_array_equal(prediction.paths, inhmm.forecast(model, idata, x_future).paths)


@pytest.mark.slow
@pytest.mark.usefixtures("in_a_users_folder")
@pytest.mark.parametrize(
    "name",
    [name for name, text in TEXTS.items() if "```python" in text and name not in TESTED_APART],
)
def test_the_examples_give_what_they_say(name, monkeypatch):
    from dask import distributed

    local = functools.partial(distributed.Client, processes=False, dashboard_address=None)
    clients = []
    monkeypatch.setattr(distributed, "Client", lambda _: clients.append(local()) or clients[-1])
    # What the pages after the first take as given.
    names = {"inhmm": inhmm, "arviz": arviz, **fit_for_docstrings()}
    names |= {"rain": RAIN, "cases": CASES, "x_future": [3.0] * 12}
    names |= {"rain_by_district": {"north": RAIN}, "cases_by_district": {"north": CASES}}
    try:
        for example in re.findall(r"```python\n(.*?)```", TEXTS[name], re.DOTALL):
            exec(example, names)
    finally:
        for client in clients:
            client.close()
    globals()[f"check_{Path(name).stem.replace('-', '_')}"](**names)


@functools.cache
def fit_for_docstrings():
    model = inhmm.models.surveillance()
    return {"model": model, "idata": inhmm.fit(model, RAIN, CASES, progress_bar=False, **BRIEF)}


@pytest.mark.parametrize("name", CALLED_BY_USERS)
def test_a_docstring_names_the_arguments_and_the_result(name):
    function = CALLED_BY_USERS[name]
    text = function.__doc__ + (inhmm.fit.__doc__ if name == "inhmm_jax.fit_batch" else "")
    described = re.findall(r"^\s+([\w, ]+):", text, re.MULTILINE)
    assert set(inspect.signature(function).parameters) <= set(", ".join(described).split(", "))
    returns = inspect.isfunction(function) and function.__annotations__["return"] is not None
    assert "Returns:" in text or not returns


@pytest.mark.slow
@pytest.mark.usefixtures("in_a_users_folder")
@pytest.mark.parametrize("name", CALLED_BY_USERS)
def test_a_docstrings_example_runs(name, request, monkeypatch):
    function = CALLED_BY_USERS[name]
    if name in ("datasets.ahmedabad_malaria", "datasets.thai_dengue"):
        folder = request.getfixturevalue("shared_data") / "original"
        monkeypatch.setenv("INHMM_DATA_DIR", str(folder))
    given = {"inhmm": inhmm, "arviz": arviz, "jax": jax, "np": np, "numpyro": numpyro}
    given |= {"dist": numpyro.distributions, "x": RAIN, "y": CASES, **fit_for_docstrings()}
    example = doctest.DocTestParser().get_doctest(function.__doc__, given, name, None, None)
    result = doctest.DocTestRunner().run(example, clear_globs=False)
    plt.close("all")
    assert result.attempted
    assert not result.failed
    if example.globs["model"] is not given["model"]:
        assert read_problem(example.globs["model"], read_observations(RAIN, CASES)).program.sites


@pytest.mark.usefixtures("in_a_users_folder")
def test_the_command_in_the_readme_runs():
    (command,) = re.findall(r"inhmm (forecast cases\.csv.*)", TEXTS["README.md"])
    assert command in TEXTS["index.md"]
    assert cli.main(shlex.split(command)) == 0
    assert len(pd.read_csv("results/forecast.csv")) == 3


def test_every_link_leads_somewhere():
    for name, text in TEXTS.items():
        for file, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", text):
            target = PAGES[name].parent / (file or name)
            assert target.exists(), (name, file)
            if not anchor:
                continue
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w-]", "", title.lower().replace(" ", "-")) for title in headings]
            assert anchor in slugs, (name, anchor)


def test_the_reference_has_every_public_name_and_flag(capsys):
    listed = set(re.findall(r"^::: inhmm_jax\.(\S+)", TEXTS["reference.md"], re.MULTILINE))
    parts = {module.__name__.split(".")[-1]: module for module in MODULES[1:]}
    inner = {f"{part}.{name}" for part, module in parts.items() for name in module.__all__}
    assert listed == inner | set(inhmm.__all__) - set(parts)
    for command in ("forecast", "states"):
        with pytest.raises(SystemExit):
            cli.main([command, "--help"])
    flags = set(re.findall(r"--[a-z-]+", capsys.readouterr().out)) - {"--help"}
    assert flags <= set(re.findall(r"--[a-z-]+", TEXTS["tables.md"]))


def test_each_equation_of_the_paper_leads_to_a_function():
    rows = re.findall(r"^\| (\(.*?) \|.*\| `(\S+\.py)`: (.*) \|", TEXTS["model.md"], re.MULTILINE)
    for _, file, names in rows:
        source = (ROOT / "inhmm_jax" / file).read_text("utf-8")
        assert all(re.search(rf"(def|class) {n}\(", source) for n in re.findall(r"\w+", names)), (
            file
        )
    counts = {2: 7, 3: 15, 4: 2}  # of equations in each section
    numbers = {f"({part}.{n + 1})" for part, count in counts.items() for n in range(count)}
    assert {number for row in rows for number in row[0].split(", ")} == numbers


def test_the_architecture_page_has_the_layers_that_import_linter_checks():
    layout = TEXTS["architecture.md"].partition("## Checks")[0]
    listed = re.findall(r"^\| `([a-z]+)` \|", layout, re.MULTILINE)
    assert set(listed) == {path.parent.name for path in ROOT.glob("inhmm_jax/*/__init__.py")}
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    layers = settings["tool"]["importlinter"]["contracts"][0]["layers"]
    heights = [
        next(n for n, layer in enumerate(layers) if name in layer.split()) for name in listed
    ]
    assert heights == sorted(heights, reverse=True)
