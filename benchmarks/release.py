"""The last release, taken from git, to measure beside this one."""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Sequence
from pathlib import Path

RELEASE = "fda8b42"
REPOSITORY = Path(__file__).resolve().parents[1]

# Python looks in the current folder first, but an editable install's finder comes before that.
PRELUDE = """
import os, sys
sys.meta_path.sort(key=lambda finder: "inhmm" in type(finder).__module__)
import inhmm_jax
assert os.path.samefile(inhmm_jax.__path__[0], "inhmm_jax"), inhmm_jax.__path__
"""


def unpack(scratch: Path) -> Path:
    """A folder in which Python imports the release's package."""
    archive = subprocess.check_output(["git", "-C", REPOSITORY, "archive", RELEASE, "inhmm_jax"])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(scratch / RELEASE, filter="data")
    return scratch / RELEASE


def call(side: str, module: str, function: str, **arguments: object) -> dict:
    """A benchmark's function, in a process of its own, under the "release" or as it is "now"."""
    script = (
        f"{PRELUDE}import json, {module} as own\n"
        f"print(json.dumps(own.{function}(**json.loads(sys.argv[1]))))"
    )
    with tempfile.TemporaryDirectory() as scratch:
        printed = subprocess.check_output(
            [sys.executable, "-W", "ignore", "-c", script, json.dumps(arguments)],
            cwd=unpack(Path(scratch)) if side == "release" else REPOSITORY,
            env=os.environ
            | {"PYTHONPATH": os.pathsep.join([str(REPOSITORY), os.getenv("PYTHONPATH", "")])},
        )
    return json.loads(printed)


def side_by_side(module: str, description: str, jobs: Sequence[str]) -> None:
    """A command that prints what each of these functions returns on either side."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("jobs", nargs="*", help=f"of {', '.join(jobs)}; by default all")
    parser.add_argument("--quick", action="store_true", help="small jobs, without the release")
    options = parser.parse_args()
    sides = ["now"] if options.quick else ["release", "now"]
    for job in options.jobs or jobs:
        found = {side: call(side, module, job, quick=options.quick) for side in sides}
        listing = ", ".join(f"{side} {seconds:.3g} s" for side, seconds in found.items())
        print(f"{job}: {listing}; ratio {found['now'] / found[sides[0]]:.3f}", flush=True)
