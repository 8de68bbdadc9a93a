"""Thirteen years of simulated monthly cases, which follow the rain and last month's cases."""

import numpy as np
import pandas as pd

MONTHS = pd.date_range("2000-01", periods=156, freq="MS", name="month")


def simulate(seed, length=156):
    rng, wave = np.random.default_rng(seed), np.sin(np.arange(length) * np.pi / 6)
    rain, cases = (3 + wave + 0.7 * rng.normal(size=length)).round(2), [40.0]
    for t in range(1, length):
        mean = np.exp(0.3 + 0.7 * np.log(cases[-1] + 0.5) + 0.3 * wave[t] + 0.25 * rain[t])
        cases.append(rng.poisson(mean * rng.gamma(20, 1 / 20)))
    return rain, np.array(cases)


RAIN, CASES = (pd.Series(values, MONTHS) for values in simulate(0))
