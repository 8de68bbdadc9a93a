"""How the time to read a table grows with its rows: `python -m benchmarks.reading`."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import inhmm_jax as inhmm


def seconds_to_read(rows: int, folder: Path) -> float:
    rng, hours = (
        np.random.default_rng(0),
        pd.date_range("2000", periods=rows, freq="h", name="time"),
    )
    table = pd.DataFrame({"cases": rng.poisson(30, rows), "rain": rng.random(rows)}, hours)
    table.to_csv(folder / "table.csv", sep=";", decimal=",", date_format="%d.%m.%Y %H:%M")
    began = time.perf_counter()
    inhmm.read_table(folder / "table.csv", ["cases", "rain"])
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    rows = 1000 if parser.parse_args().quick else 20_000
    with tempfile.TemporaryDirectory() as folder:
        _, few, many = (seconds_to_read(count, Path(folder)) for count in (1000, rows, 10 * rows))
    print(f"{10 * rows} rows take {many:.1f} s, {many / few:.1f} times as long as {rows}")


if __name__ == "__main__":
    main()
