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

import inhmm_jax as inhmm
from inhmm_jax.command import cli
from inhmm_jax.data.observations import read_observations
from inhmm_jax.program.reading import read_problem
from tests.support.outbreaks import CASES, RAIN

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: path.read_text("utf-8") for name, path in PAGES.items()}
TESTED_APART = ("README.md", "writing-models.md")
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


@pytest.mark.usefixtures("in_a_users_folder")
@pytest.mark.parametrize(
    "name",
    [name for name, text in TEXTS.items() if "```python" in text and name not in TESTED_APART],
)
def test_the_examples_run(name, monkeypatch):
    from dask import distributed

    local = functools.partial(distributed.Client, processes=False, dashboard_address=None)
    clients = []
    monkeypatch.setattr(distributed, "Client", lambda _: clients.append(local()) or clients[-1])
    # What the pages after the first take as given.
    names = {"inhmm": inhmm, "arviz": arviz, "model": inhmm.models.surveillance()}
    names |= {"rain": RAIN, "cases": CASES, "x_future": [3.0] * 12}
    names |= {"rain_by_district": {"north": RAIN}, "cases_by_district": {"north": CASES}}
    names["idata"] = inhmm.fit(names["model"], RAIN, CASES)
    before = set(names), set(Path().iterdir())
    try:
        for example in re.findall(r"```python\n(.*?)```", TEXTS[name], re.DOTALL):
            exec(example, names)
    finally:
        for client in clients:
            client.close()
    assert (set(names) - {"__builtins__"}, set(Path().iterdir())) != before


@functools.cache
def fit_for_docstrings():
    model = inhmm.models.surveillance()
    return {"model": model, "idata": inhmm.fit(model, RAIN, CASES, progress_bar=False, **BRIEF)}


@pytest.mark.usefixtures("in_a_users_folder")
@pytest.mark.parametrize("name", CALLED_BY_USERS)
def test_a_docstring_names_the_arguments_and_its_example_runs(name, request, monkeypatch):
    function = CALLED_BY_USERS[name]
    text = function.__doc__ + (inhmm.fit.func.__doc__ if name == "inhmm_jax.fit_batch" else "")
    described = re.findall(r"^\s+([\w, ]+):", text, re.MULTILINE)
    assert set(inspect.signature(function).parameters) <= set(", ".join(described).split(", "))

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
    assert command in TEXTS["getting-started.md"]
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


def test_the_interface_page_has_every_public_name_and_flag(capsys):
    listed = set(re.findall(r"`(\w+)`", TEXTS["interface.md"]))
    assert {name for module in MODULES for name in module.__all__} <= listed
    for command in ("forecast", "states"):
        with pytest.raises(SystemExit):
            cli.main([command, "--help"])
    flags = set(re.findall(r"--[a-z-]+", capsys.readouterr().out)) - {"--help"}
    assert flags <= set(re.findall(r"--[a-z-]+", TEXTS["tables.md"]))


def test_the_architecture_page_has_the_layers_that_import_linter_checks():
    listed = re.findall(r"^\| `([a-z]+)` \|", TEXTS["architecture.md"], re.MULTILINE)
    assert set(listed) == {path.parent.name for path in ROOT.glob("inhmm_jax/*/__init__.py")}
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    layers = settings["tool"]["importlinter"]["contracts"][0]["layers"]
    heights = [
        next(n for n, layer in enumerate(layers) if name in layer.split()) for name in listed
    ]
    assert heights == sorted(heights, reverse=True)
