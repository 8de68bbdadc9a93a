"""The notebooks run from top to bottom, with short chains, and find what their text says."""

import os
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)

# A last cell for each, which sees its variables.
CLAIMS = {
    "1-first-fit": """
np.testing.assert_allclose(states.table["level"], [5, 20, 60], rtol=0.1)
assert (states.best_path == state[:-6]).mean() > 0.95
low, high = forecast.quantile([0.01, 0.99]).T
assert ((low <= cases[-6:]) & (cases[-6:] <= high)).all()
""",
    "2-your-own-model": """
np.testing.assert_allclose(idata["posterior"]["slope"].mean(), 0.4, atol=0.1)
np.testing.assert_allclose(inhmm.states(idata).table["variance"], [0.25, 6.25], rtol=0.3)
calm, stressed = (inhmm.forecast(model, idata, [x] * 3).quantile([0.1, 0.9])[2] for x in (-1, 1.5))
assert np.ptp(stressed) > 2 * np.ptp(calm)
""",
    "3-malaria": """
assert origins["epidemic winter"] == "2012-09" and origins["summer"] == "2014-03"
assert -16 < log_densities["iNHMM1", "summer"] < -13
""",
    "4-provinces": """
ahead = forecasts.to_dataframe()
happened = later["disease_cases"].swaplevel().loc[ahead.index]
assert len(ahead) == 6 * len(fits) and happened.between(ahead["2.5%"], ahead["97.5%"]).mean() > 0.7
assert ((chances["probability"] > 0.5) == (chances["median"] > chances["threshold"])).all()
""",
    "5-animals": """
encamped, travelling = inhmm.states(two).table.itertuples()
assert encamped.km < 0.6 < 2 < travelling.km and np.cos(encamped.turn) < 0 < np.cos(travelling.turn)
published = inhmm.states(inhmm.fit(decisions, **data, **RUN)).table[["log_time", "accuracy"]]
np.testing.assert_allclose(published, [[5.52, 0.53], [6.39, 0.90]], atol=0.03)
""",
    "6-rain": """
chance = idata["posterior"]["chance_positive"].mean(["chain", "draw"])
np.testing.assert_allclose(chance, CHANCE, atol=0.08)
shares = states.stationary(season.loc[["2001-01-01", "2001-07-01"]]).mean("draw").sel(state="storm")
assert shares[0] < 0.1 < 0.3 < shares[1] and (checked["p_value"] < 0.05).sum() <= 2
""",
    "7-markets": """
np.testing.assert_allclose(idata["posterior"]["scale"].median(["chain", "draw"]), SCALE, rtol=0.15)
assert states.relevance["spread"] > 0.9 and gain.mean() > 0
""",
    "8-choices": """
assert (states.best_path == np.where(tired, "biased", "engaged")).mean() > 0.85
assert states.relevance["trial"] > 0.8 > 0.5 > states.relevance["previous reward"]
""",
}


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@each_notebook
def test_the_committed_outputs_have_pictures_and_no_errors(path):
    found = outputs(nbformat.read(path, 4))
    assert any("image/png" in output.get("data", {}) for output in found)
    assert all(output["output_type"] != "error" for output in found)


@pytest.mark.slow
@pytest.mark.newest
@each_notebook
def test_the_notebook_finds_what_it_says(path, request, monkeypatch, tmp_path):
    notebook = nbformat.read(path, 4)
    if "inhmm.datasets" in path.read_text("utf-8") and "INHMM_DATA_DIR" not in os.environ:
        folder = request.getfixturevalue("shared_data") / "original"
        monkeypatch.setenv("INHMM_DATA_DIR", str(folder))
    if "INHMM_SERIES_DIR" in path.read_text("utf-8"):
        monkeypatch.setenv("INHMM_SERIES_DIR", str(request.getfixturevalue("shared_data")))
    monkeypatch.setenv("INHMM_QUICK", "1")
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[path.stem]))
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))
