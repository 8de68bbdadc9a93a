"""`surveillance` against SARIMAX on real series: `python -m benchmarks.forecast_skill`.

The score is the CRPS of log(1 + cases), 1 to 3 months ahead, from rolling origins in the last 72
months. Every method has the same predictor, 4 months' rain lagged by 1, and none sees the rain
after the origin: ours draws it, and SARIMAX takes its seasonal means. All are scored as counts. The
run resumes where it stopped.
"""

import argparse
import functools
import warnings

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.sarimax import SARIMAX

import inhmm_jax as inhmm
from benchmarks import series
from benchmarks.journal import Journal
from inhmm_jax.sequential.scoring import Scorer

HORIZON, MONTHS = 3, 72
PRIORS = {
    "surveillance": inhmm.StickPrior(),
    "no predictor in transitions": inhmm.StickPrior(homogeneous=True),
    # The first stick stops the chain but for a chance of 10⁻²³ a step.
    "one state": inhmm.StickPrior.paper(homogeneous=True, alpha_mean=10, alpha_scale=0.01),
}
RUN = {"num_chains": 1, "num_warmup": 150, "num_samples": 400, "thinning": 1, "progress_bar": False}


def predictor(rain):
    return inhmm.features.accumulate(rain, 4, lag=1)


def cases(quick: bool) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Rain and counts. The model was designed on provinces at even places in the sorted list."""
    if quick:
        rng, wave = np.random.default_rng(0), np.sin(np.arange(48) * np.pi / 6)
        return {"simulated": (wave + rng.random(48), rng.poisson(np.exp(3 + wave)) * 1.0)}
    if not series.available():
        return {}
    malaria = series.table("malaria_ahmedabad.csv")
    provinces = list(series.table("original/chap_THA_admin1_monthly.csv").groupby("location"))
    tables = {"Ahmedabad": malaria[["rainfall_chirps", "falciparum_cases"]]}
    tables |= {code: rows[["rainfall", "disease_cases"]] for code, rows in provinces[1::8]}
    return {name: tuple(table.to_numpy(float).T) for name, table in tables.items()}


def sarimax(rain: np.ndarray, counts: np.ndarray, ends: list[int]) -> pd.DataFrame:
    tables = []
    for end in ends:
        known = inhmm.features.seasonal_fill(rain[:end], 12, extend=HORIZON)
        x = inhmm.features.seasonal_fill(predictor(known), 12)
        x = (x - x[:end].mean()) / x[:end].std()
        model = SARIMAX(np.log1p(counts[:end]), x[:end], (1, 0, 1), (0, 1, 1, 12))
        ahead = model.fit(disp=False, cov_type="none").get_forecast(HORIZON, exog=x[end:])
        scorer = Scorer("log1p", True, np.random.default_rng(end), bounds=(0, np.inf))
        scores = scorer.of_normal(ahead.predicted_mean, ahead.se_mean, counts[end : end + HORIZON])
        tables.append(scores.assign(method="SARIMAX", origin=end - 1))
    return pd.concat(tables)


def score(data: tuple, name: str, method: str, origins: int, every: int, quick: bool) -> dict:
    ends = list(range(len(data[1]) - HORIZON, 0, -1))[:origins:every]
    if method == "SARIMAX":
        scores = sarimax(*data, ends)
    else:
        model = inhmm.models.surveillance(prior=PRIORS[method])
        run = RUN | ({"num_warmup": 10, "num_samples": 20} if quick else {})
        options = {"period": 12, "features": predictor, "scale": "log1p"}
        scores = inhmm.backtest(model, *data, horizon=HORIZON, origins=ends, **options, **run)
        scores = scores.replace({"method": {"model": method}})
    return {"scores": scores[["method", "origin", "horizon", "crps", "in_95"]].to_dict("list")}


def report(results: pd.DataFrame) -> None:
    parts = [pd.DataFrame(row.scores).assign(name=row.name_) for row in results.itertuples()]
    scores = pd.concat(parts).drop_duplicates(["name", "method", "origin", "horizon"]).dropna()
    # Each method is compared on the origins that it has.
    for reference in ("SARIMAX", "surveillance"):
        theirs = scores[scores["method"] == reference]
        paired = scores.merge(theirs, on=["name", "origin", "horizon"], suffixes=("", "_theirs"))
        means = paired.groupby(["name", "method"])[["crps", "crps_theirs"]].mean()
        ratios = (means["crps"] / means["crps_theirs"]).unstack()
        logs = np.log(ratios)
        ratios.loc["geometric mean"], ratios.loc["its s.e."] = np.exp(logs.mean()), logs.sem()
        print(f"CRPS over that of {reference}:\n{ratios.round(3).to_string()}\n")
    coverage = scores.groupby(["name", "method"])["in_95"].mean().unstack()
    coverage.loc["mean"] = coverage.mean()
    print(f"Coverage of 95% intervals:\n{coverage.round(3).to_string()}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--methods", nargs="*", default=["SARIMAX", *PRIORS])
    parser.add_argument("--every", type=int, default=1, help="use every so many origins")
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # short chains, and statsmodels' notes on starting values
    journal, found = Journal("forecast_skill", throwaway=options.quick), cases(options.quick)
    origins = 2 if options.quick else MONTHS - HORIZON + 1
    for method in options.methods[: 2 if options.quick else None]:
        for name, data in found.items():
            measure = functools.partial(score, data, origins=origins, quick=options.quick)
            journal.run(measure, name=name, method=method, every=options.every)
    if found:
        report(journal.table().rename(columns={"name": "name_"}))


if __name__ == "__main__":
    main()
