"""The `inhmm` command. It imports JAX only once it has work to do."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from inhmm_jax import __version__


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="inhmm", description="Infinite non-homogeneous hidden Markov models."
    )
    parser.add_argument("--version", action="version", version=f"inhmm-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser(
        "demo", help="fit and forecast a real series that ships with the package"
    )
    demo.add_argument(
        "--picture", type=Path, default=Path("inhmm-demo.png"), help="where to save the picture"
    )
    demo.add_argument("--seed", type=int, default=0)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
    try:
        if not arguments.picture.parent.is_dir():
            raise ValueError(
                f"There is no folder {arguments.picture.parent}. Create it, or change --picture."
            )
        from inhmm_jax.demo import run_demo

        run_demo(arguments.picture, arguments.seed)
    except (ValueError, OSError, FloatingPointError) as error:
        print(f"inhmm: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
