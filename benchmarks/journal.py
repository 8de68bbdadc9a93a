"""Results that are written as they come, so that a long benchmark can be resumed."""

import json
import tempfile
from collections.abc import Callable
from pathlib import Path

import pandas as pd


class Journal:
    """One line of JSON for each case, in benchmarks/results/. Delete the file to start again."""

    def __init__(self, name: str, *, throwaway: bool) -> None:
        self._scratch = tempfile.TemporaryDirectory() if throwaway else None
        folder = Path(self._scratch.name) if self._scratch else Path(__file__).with_name("results")
        folder.mkdir(exist_ok=True)
        self.path = folder / f"{name}.jsonl"
        self.path.touch()
        self._done = [row["case"] for row in self._rows()]

    def run(self, measure: Callable[..., dict], **case: object) -> None:
        if case not in self._done:
            line = json.dumps({"case": case, "result": measure(**case)})
            with self.path.open("a") as file:
                file.write(line + "\n")

    def table(self) -> pd.DataFrame:
        return pd.DataFrame([row["case"] | row["result"] for row in self._rows()])

    def _rows(self) -> list[dict]:
        return [json.loads(line) for line in self.path.read_text().splitlines()]
