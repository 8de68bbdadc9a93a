"""Districts fitted together against alone: `python -m benchmarks.pooling [--parts ...]`.

`48` and `all` score forecasts from so many months of history, on the provinces and the predictor of
`forecast_skill`. `cost` times 8 provinces and all of them. A run can be resumed.
"""

import argparse
import functools
import warnings

import numpy as np
import pandas as pd
import scoringrules
import xarray as xr
from statsmodels.tsa.statespace.sarimax import SARIMAX

import inhmm_jax as inhmm
from benchmarks import series
from benchmarks.agreement import timed
from benchmarks.forecast_skill import HORIZON, MONTHS, RUN, predictor
from benchmarks.journal import Journal
from inhmm_jax.data.observations import read_observations
from inhmm_jax.sequential.hindsight import Hindsight

EVERY, EPIDEMIC, NUM_PATHS = 7, 0.75, 400


def provinces(quick: bool) -> dict[str, np.ndarray]:
    """Rain and counts, as two rows."""
    if quick:
        rng, wave = np.random.default_rng(0), np.sin(np.arange(52) * np.pi / 6)
        return {"one": np.stack([wave + rng.random(52), rng.poisson(np.exp(3 + wave))])}
    if not series.available():
        return {}
    tables = series.table("original/chap_THA_admin1_monthly.csv").groupby("location")
    return {code: rows[["rainfall", "disease_cases"]].to_numpy(float).T for code, rows in tables}


def as_known(rain: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, xr.DataArray]:
    """x, y and an ensemble of the future x, as `backtest` makes them."""
    blank = np.zeros(HORIZON)
    rows = read_observations(np.append(rain, blank), np.append(counts, blank))
    x, future, _ = Hindsight(rows, HORIZON, {}, predictor, 12, (12,)).at(len(rain), 0)
    return x, counts, future


def pooled(known: dict, run: dict = RUN) -> dict[str, np.ndarray]:
    model, (xs, ys, futures) = (
        inhmm.models.surveillance(pooled=True),
        zip(*known.values(), strict=True),
    )
    ids = np.repeat(list(known), [len(y) for y in ys])
    idata = inhmm.fit(model, np.concatenate(xs), np.concatenate(ys), sequences=ids, **run)
    ahead = inhmm.forecast(model, idata, dict(zip(known, futures, strict=True)), sequence="all")
    return {name: one.paths for name, one in ahead.items()}


def alone(known: dict) -> dict[str, np.ndarray]:
    model = inhmm.models.surveillance()
    return {
        name: inhmm.forecast(model, inhmm.fit(model, x, y, **RUN), future).paths
        for name, (x, y, future) in known.items()
    }


def sarimax(known: dict) -> dict[str, np.ndarray]:
    paths, rng = {}, np.random.default_rng(0)
    for name, (x, y, future) in known.items():
        past, later = ((values - x.mean()) / x.std() for values in (x, future.values.mean(0)))
        fitted = SARIMAX(np.log1p(y), past, (1, 0, 1), (0, 1, 1, 12)).fit(
            disp=False, cov_type="none"
        )
        ahead = fitted.get_forecast(HORIZON, exog=later)
        logs = rng.normal(ahead.predicted_mean, ahead.se_mean, (NUM_PATHS, HORIZON))
        paths[name] = np.expm1(logs).round().clip(0)
    return paths


METHODS = {"SARIMAX": sarimax, "alone": alone, "pooled": pooled}


def score(data: dict, part: str, method: str, end: int) -> dict:
    first = 0 if part == "all" else end - int(part)
    known = {name: as_known(*rows[:, first:end]) for name, rows in data.items()}
    scores = {"province": [], "crps": [], "brier": []}
    for name, paths in METHODS[method](known).items():
        counts = data[name][1]
        seen, threshold = counts[end : end + HORIZON], np.nanquantile(counts[:end], EPIDEMIC)
        crps = scoringrules.crps_ensemble(np.log1p(seen), np.log1p(paths.T))
        brier = ((paths > threshold).mean(0) - (seen > threshold)) ** 2
        for key, value in zip(scores, (name, crps.mean(), brier.mean()), strict=True):
            scores[key].append(value if key == "province" else float(value))
    return scores


def report(results: pd.DataFrame) -> None:
    scores = results.explode(["province", "crps", "brier"]).astype({"crps": float, "brier": float})
    for part, rows in scores.dropna().groupby("part"):
        crps = np.log(rows.groupby(["province", "method"])["crps"].mean().unstack())
        table = {"Brier": rows.groupby("method")["brier"].mean()}
        for reference in crps.columns.intersection(["SARIMAX", "alone"]):
            logs = crps.sub(crps[reference], axis=0)
            table |= {
                f"CRPS over {reference}": np.exp(logs.mean()),
                f"s.e., {reference}": logs.sem(),
            }
        print(f"History: {part}\n{pd.DataFrame(table).round(3).to_string()}")


def cost(data: dict) -> None:
    seconds = {}
    for count in (8, len(data)):
        known = {name: as_known(*data[name][:, -48:]) for name in list(data)[:count]}
        pooled(known, RUN | {"num_warmup": 2, "num_samples": 2})
        seconds[count] = timed(functools.partial(pooled, known))[1]
    print("Seconds for a fit and all forecasts, by number of provinces:", seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one origin, and no pooled fit")
    parser.add_argument("--parts", nargs="*", default=["48", "all", "cost"])
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # short chains, and statsmodels' notes on starting values
    journal, data = Journal("pooling", throwaway=options.quick), provinces(options.quick)
    if not data:
        return
    held_out = data if options.quick else dict(list(data.items())[1::8])
    last = min(rows.shape[1] for rows in held_out.values()) - HORIZON
    for part in ["48"] if options.quick else options.parts:
        if part == "cost":
            cost(data)
            continue
        for end in range(last, last - (1 if options.quick else MONTHS - HORIZON), -EVERY):
            for method in ["SARIMAX", "alone"] if options.quick else METHODS:
                journal.run(functools.partial(score, held_out), part=part, method=method, end=end)
    if options.parts != ["cost"]:
        report(journal.table())


if __name__ == "__main__":
    main()
