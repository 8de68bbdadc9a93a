"""A row for every step, and for no step twice."""

import numpy as np
import pandas as pd

from inhmm_jax.command.tables.even_steps import Grid
from inhmm_jax.command.tables.messages import NO_TIME, note, option, quote, require_at_most


def on_steps(
    table: pd.DataFrame,
    when: pd.Series,
    groups: dict[str, np.ndarray],
    grids: list[Grid],
    witnesses: pd.DataFrame,
) -> pd.DataFrame:
    """`groups` has the positions of each one's rows, or of all under "". `witnesses` are other
    columns, which may show why a date is repeated."""
    most_skipped = max(3 * when.nunique(), 24)
    for (name, rows), grid in zip(groups.items(), grids, strict=True):
        _refuse_repeats(when.iloc[rows], grid, witnesses, is_grouped=bool(name))
        if grid.num_skipped > most_skipped:
            order = grid.step.argsort()
            before, after = when.index[rows[order[np.diff(grid.step[order]).argmax() :][:2]]]
            raise ValueError(
                f"Most periods have no row. The widest gap is from {quote(when[before])} in row "
                f"{before} to {quote(when[after])} in row {after}. Correct a mistyped date; or if "
                f"the times are uneven, {NO_TIME}."
            )
    require_at_most(len(table) + sum(grid.num_skipped for grid in grids), "rows")
    parts, skipped = [], []
    for (name, rows), grid in zip(groups.items(), grids, strict=True):
        labels = grid.labels().rename(when.name)
        part = table.iloc[rows].set_axis(grid.step).reindex(range(len(labels))).set_axis(labels)
        parts.append(part.assign(**{table.columns[0]: name}) if name else part)
        skipped += list(labels.delete(grid.step).astype(str))
    if skipped:
        note(f"Skipped periods became missing values: {len(skipped)}, the first at {skipped[0]}.")
    return pd.concat(parts)


def _refuse_repeats(when: pd.Series, grid: Grid, witnesses: pd.DataFrame, is_grouped: bool) -> None:
    step = pd.Series(grid.step, when.index)
    if (repeated := step.duplicated()).any():
        row = repeated.idxmax()
        earlier = (step == step[row]).idxmax()
        cure = f"; or if the file holds several series, pass {option('group', 'COLUMN')}"
        cure = "" if is_grouped else cure
        if len(differ := witnesses.columns[witnesses.loc[row] != witnesses.loc[earlier]]):
            cure = f"; or since they differ in that column, add {option('group', quote(differ[0]))}"
        raise ValueError(
            f"The date {quote(when[row])} in row {row} repeats that of row {earlier}. Keep one row "
            f"for each period{cure}."
        )
