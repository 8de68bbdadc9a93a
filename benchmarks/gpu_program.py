"""What a sweep would cost an H100, beside the last release: `python -m benchmarks.gpu_program`.

It needs CUDA's compiler, and no GPU. Trip counts that depend on the data come from a run of 256
chains on the CPU. Bytes and memory are XLA's figures for 4,096 chains of 300 rows.
"""

import argparse
import collections
import contextlib
import functools
import itertools
import re
from unittest import mock

import jax
import pandas as pd
from jax import lax

import inhmm_jax as inhmm
from benchmarks import h100, release
from benchmarks.new_data import two_regimes
from inhmm_jax.compilation import cache

CHAINS, SWEEPS = 4096, 24


@contextlib.contextmanager
def numbered_branches(runs: collections.Counter | None):
    """Each loop and conditional that is traced gets a number, and with `runs` counts its runs."""
    numbers = itertools.count()

    def numbered(control, place: int):
        def traced(*arguments, **options):
            number, given = next(numbers), list(arguments)

            def branch(*values):
                if runs is not None:
                    jax.debug.callback(lambda: runs.update([number]))
                return arguments[place](*values)

            given[place] = branch
            with jax.named_scope(f"branch{number}"):
                return control(*given, **options)

        return traced

    places = {"while_loop": 1, "fori_loop": 2, "cond": 1}
    jax.clear_caches()
    with mock.patch.multiple(lax, **{n: numbered(getattr(lax, n), p) for n, p in places.items()}):
        yield


def count(is_release: bool, series: int) -> dict:
    h100.prepare()
    programs, usual = {}, cache.compiled

    def compiled(function, static, *arguments, **options):
        if not function.__name__.startswith("over_") or static[0].__name__ == "fit_mixture":
            return usual(function, static, *arguments, **options)
        if (key := (static, str(jax.tree.map(jax.typeof, arguments)))) not in programs:
            with numbered_branches(runs := collections.Counter()):
                executable = (
                    jax.jit(functools.partial(function, *static)).lower(*arguments).compile()
                )
            programs[key] = (function, static, arguments, executable, runs)
        *_, executable, runs = programs[key]
        return mock.Mock(
            wraps=executable, side_effect=lambda *_: runs.update(["calls"]) or mock.DEFAULT
        )

    x, y = two_regimes(300, 0)
    run = {"num_warmup": 8, "num_samples": SWEEPS // 8 - 1, "thinning": 8, "progress_bar": False}
    run |= {"chain_method": "vectorized"} | ({} if is_release else {"backend": "jax"})
    with mock.patch.object(cache, "compiled", compiled):
        inhmm.fit_batch(inhmm.models.switching(), [x] * series, [y] * series, **run)
    jax.effects_barrier()

    found = collections.Counter()
    for function, static, arguments, _, runs in list(programs.values())[: 1 + is_release]:
        with numbered_branches(None):
            program = h100.lowered(function, static, arguments, CHAINS, has_compiler=True)
        parts = h100.Computations(executable := h100.compiled(program))

        def runs_of(line: str, arms: int, runs=runs) -> list[float]:
            number = int(re.findall(r"branch(\d+)", line)[-1])
            # An arm that is not counted, of a switch or where nothing is done, costs little.
            return [0] * (arms - 1) + [runs[number] if arms <= 2 else 0]

        # The release calls each half once for a sweep.
        sweeps = runs["calls"] if is_release else SWEEPS
        moved, waits = parts.totals(parts.entry, runs["calls"], runs_of) / sweeps
        sizes = executable.memory_analysis()
        needed = sizes.argument_size_in_bytes + sizes.output_size_in_bytes
        needed += sizes.temp_size_in_bytes - sizes.alias_size_in_bytes
        found.update({"GB moved in a sweep": moved / 1e9, "waits in a sweep": waits})
        found["GB of memory"] = max(found["GB of memory"], needed / 1e9)
        if not is_release:
            from inhmm_jax.running import memory

            found["planned memory, over that"] = memory.bytes_on_device(executable) / needed
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few chains, and not the release")
    options = parser.parse_args()
    if not h100.prepare():
        print(f"CUDA's compiler is not installed, so nothing was counted. Run: {h100.CURE}")
        return
    sides, series = (["now"], 1) if options.quick else (["release", "now"], 64)
    call = functools.partial(release.call, module="benchmarks.gpu_program", function="count")
    table = pd.DataFrame({s: call(s, is_release=s == "release", series=series) for s in sides})
    print(table.assign(ratio=table["now"] / table[sides[0]]).round(3).to_string(na_rep=""))


if __name__ == "__main__":
    main()
