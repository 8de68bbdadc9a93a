"""The `inhmm` command. It imports JAX only once it has work to do."""

import argparse
import contextlib
import gc
import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

import inhmm_jax as inhmm
from inhmm_jax import files
from inhmm_jax.command.model_names import FAMILY_NAMES, MODELS
from inhmm_jax.data.notices import printable

if TYPE_CHECKING:
    from inhmm_jax.command.planning import Request

_READING = (
    "group",
    "only",
    "date_order",
    "time_format",
    "time_zone",
    "weeks",
    "decimal",
    "delimiter",
    "encoding",
    "sheet",
    "missing",
    "not_missing",
)
_SAMPLING = ("num_warmup", "num_samples", "num_chains", "thinning")
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
_SHOWN = 3  # the most series whose states a forecast lists


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="inhmm", description="Infinite non-homogeneous hidden Markov models."
    )
    parser.add_argument("--version", action="version", version=f"inhmm-jax {inhmm.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser(
        "demo", help="fit and forecast a real series that ships with the package"
    )
    demo.add_argument(
        "--picture", type=Path, default=Path("inhmm-demo.png"), help="where to save the picture"
    )
    demo.add_argument("--seed", type=int, default=0)
    demo.set_defaults(run=_demo)
    for name, summary, run in (
        ("forecast", "forecast a column of a text, Excel or Parquet file", _forecast),
        ("states", "find the regimes of such a column, and what moves them", _states),
    ):
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        _add_table_arguments(command, forecasts=name == "forecast")
        command.set_defaults(run=run)
    return parser


def _add_table_arguments(parser: argparse.ArgumentParser, *, forecasts: bool) -> None:
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "COL"}
    count: dict[str, Any] = {"type": int, "metavar": "N"}
    parser.add_argument("file", type=Path, metavar="FILE")

    add = parser.add_argument_group("columns").add_argument
    add("--response", **several, required=True, help="what to model")
    add("--predictor", **several, help="what drives it")
    add("--factor", **several, help="what drives it, as levels that have no order")
    add("--time", **several, help="the dates, or a year and its month or week (default: look)")
    add("--no-time", action="store_true", help="take the rows as they stand")
    add("--group", action="append", metavar="COL", help="tells series apart; may be repeated")
    add("--only", nargs="+", action="extend", default=[], metavar="NAME", help="the groups to keep")
    add("--pool", action="store_true", help="fit the groups together, and not each alone")

    add = parser.add_argument_group("model").add_argument
    if forecasts:
        add("--horizon", **count, help="steps ahead (default: rows after the last response, or 3)")
    else:
        add("--lags", **count, help="earlier responses to regress on (default: 1 if it is smooth)")
    add("--lag", **count, default=0, help="predictors act this many steps later")
    add("--window", **count, default=1, help="predictors are summed over this many steps")
    add(
        "--fill", choices=["previous", "seasonal"], help="fill gaps in predictors from earlier rows"
    )
    models = MODELS if forecasts else ("auto", *FAMILY_NAMES)
    usual = "by dates" if forecasts else "none"
    add("--period", type=float, metavar="N", help=f"steps in a seasonal cycle (default: {usual})")
    add("--model", choices=models, default="auto", metavar="NAME", help=", ".join(models))
    add("--seed", **count, default=0, help="the same seed gives the same result")
    for name in _SAMPLING:
        add(f"--{name.replace('_', '-')}", **count, help="as for inhmm.fit")
    add("--backend", choices=["auto", "native", "jax"], help="as for inhmm.fit")

    add = parser.add_argument_group("output").add_argument
    add("--out", type=Path, metavar="DIR", help="write the table, the picture and the fit here")
    add("--overwrite", action="store_true", help="replace earlier results in that folder")
    add("--dry-run", action="store_true", help="print the columns as read, and fit nothing")

    add = parser.add_argument_group("reading (each is detected unless given)").add_argument
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="of day, month and year")
    add("--time-format", metavar="FORM", help="such as '%%d.%%m.%%Y %%H:%%M', or unix")
    add("--time-zone", metavar="NAME", help="of local times, such as Europe/Paris")
    add("--weeks", choices=["iso", "mmwr"], help="the calendar of numbered weeks")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    add("--delimiter", metavar="MARK", help="between cells, such as ';', tab or space")
    add("--encoding", metavar="NAME", help="such as cp1252")
    add("--sheet", metavar="NAME", help="of a workbook")
    add("--missing", action="append", default=[], metavar="TEXT", help="also means a missing value")
    add("--not-missing", action="append", default=[], metavar="N", help="is a value, and no code")


def _demo(arguments: argparse.Namespace) -> None:
    files.check_target(arguments.picture)
    from inhmm_jax.command.demo import run_demo

    run_demo(arguments.picture, arguments.seed)


class _Subcommand(NamedTuple):
    table: Any
    predictors: list[str]
    group: str | None
    plans: dict[Any, Any]
    period: float
    sampling: dict[str, Any]


def _read(arguments: argparse.Namespace, request: "Request") -> _Subcommand | None:
    """None after a dry run. Bad input is refused here, before JAX is imported."""
    from inhmm_jax.command import text_output

    with warnings.catch_warnings(record=True) as notes:  # a refusal is the only message
        task = _read_quietly(arguments, request)
    for one in notes:
        _say(one.message)
    _say_times(task.table, arguments)
    if arguments.dry_run:
        sys.stdout.write(text_output.as_csv(task.table))
    return None if arguments.dry_run else task


def _read_quietly(arguments: argparse.Namespace, request: "Request") -> _Subcommand:
    from inhmm_jax.command import planning, results_folder

    given = vars(arguments)
    request.check(len(arguments.predictor))
    if arguments.out is not None and not arguments.dry_run:
        where = (arguments.out, arguments.command)
        results_folder.check(*where, overwrite=arguments.overwrite, source=arguments.file)
    table = inhmm.read_table(
        arguments.file,
        [*arguments.response, *arguments.predictor],
        factors=arguments.factor,
        time=False if arguments.no_time else arguments.time or None,
        **{name: given[name] for name in _READING},
    )
    if arguments.dry_run:
        return _Subcommand(table, [], None, {}, 1, {})
    group = table.columns[0] if arguments.group else None
    predictors = list(table.columns[len(arguments.response) + (group is not None) :])
    plans, period = planning.plan_groups(table, arguments.response, predictors, group, request)
    if arguments.pool and arguments.command == "forecast":
        planning.check_pooling(plans, period, arguments.model)
    sampling = {
        name: given[name] for name in ("seed", "backend", *_SAMPLING) if given[name] is not None
    }
    return _Subcommand(table, predictors, group, plans, period, sampling)


def _say_times(table: pd.DataFrame, arguments: argparse.Namespace) -> None:
    if table.index.name is None:
        _say("There is no time column, so the rows are taken in order as equal steps.")
    elif not arguments.time:
        first, last = table.index.sort_values()[[0, -1]].astype(str)
        _say(f"Times, '{table.index.name}', run from {first} to {last}.")


def _forecast(arguments: argparse.Namespace) -> None:
    from inhmm_jax.command import planning, text_output

    features = {n: getattr(arguments, n) for n in ("horizon", "lag", "window", "period", "fill")}
    if (task := _read(arguments, planning.Request(**features))) is None:
        return
    options = {"group": task.group, "pool": arguments.pool, "model": arguments.model}
    result = inhmm.forecast_table(
        task.table, arguments.response, task.predictors, **features, **options, **task.sampling
    )
    checks = result.diagnostics()
    if arguments.pool:  # of the districts' many parameters, only the one that mixes worst
        own = checks[checks.index.str.startswith("district_")].sort_values("ess_bulk")
        checks = checks.drop(own.index[1:])
    if len(fits := {name: one for name, one in result.fits.items() if one}) in range(1, _SHOWN + 1):
        from inhmm_jax.command.regimes import Regimes

        for line in text_output.as_text(Regimes(task.group, fits).table()).splitlines():
            _say(line)
    print(text_output.as_text(checks), text_output.as_text(result.to_dataframe()), sep="\n\n")
    _save(result, arguments)


def _states(arguments: argparse.Namespace) -> None:
    from inhmm_jax.command import planning, text_output

    features = {name: getattr(arguments, name) for name in ("lag", "window", "period", "fill")}
    if arguments.pool and not arguments.group:
        raise ValueError("Pooling joins groups. Name their column with --group COL.")
    if (task := _read(arguments, planning.Request(1, **features, looks_ahead=False))) is None:
        return
    from inhmm_jax.command.model_choice import choose_for_states
    from inhmm_jax.command.regimes import find_regimes

    series = [plan.y for plan in task.plans.values()]
    choice = choose_for_states(arguments.model, series, arguments.period, arguments.lags)
    result = find_regimes(choice, task.plans, task.group, arguments.pool, **task.sampling)
    tables = [result.table(), *([result.relevance()] if task.predictors else [])]
    print(*map(text_output.as_text, tables), sep="\n\n")
    _save(result, arguments)


def _save(result: Any, arguments: argparse.Namespace) -> None:
    if arguments.out is not None:
        result.save(arguments.out, overwrite=arguments.overwrite)
        _say(f"Saved in {arguments.out}")


def _say(message: object, *_: object, **__: object) -> None:
    print("inhmm:", *map(printable, str(message).splitlines()), file=sys.stderr)


@contextlib.contextmanager
def _plain_messages() -> Iterator[None]:
    """Warnings and the package's log go to standard error as sentences, with no source lines."""
    log, handler = logging.getLogger("inhmm_jax"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("inhmm: %(message)s"))
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            for category in (DeprecationWarning, FutureWarning):  # are for programmers
                warnings.filterwarnings("ignore", category=category)
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it lacks
            warnings.showwarning = _say
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if argv is None:  # the process is ours, and collecting while it imports takes a second or two
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal may lack a name's letters, which a file can hold.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        with _plain_messages():
            arguments.run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:  # as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, OSError, FloatingPointError, MemoryError) as error:
        _say(error)
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
        if argv is None:
            gc.freeze()  # or Python would search all that it has imported, on its way out
    return 0
