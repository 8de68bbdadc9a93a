"""Compiling for an H100 on a machine that has none, and reading what XLA would run there."""

import functools
import importlib.util
import os
import re
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

CURE = (
    f"pip install --no-deps jax-cuda12-plugin=={jax.lib.__version__} "
    f"jax-cuda12-pjrt=={jax.lib.__version__} nvidia-cuda-nvcc-cu12"
)
_DESCRIPTION = """
platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version { major: 12 minor: 9 } dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 l2_cache_size: 52428800
  device_memory_size: 84942979072 memory_bandwidth: 3352320000000
}
"""


def prepare() -> bool:
    """Whether CUDA's compiler is installed. Call it before JAX runs anything."""
    if not all(map(importlib.util.find_spec, ("jax_cuda12_plugin", "nvidia"))):
        return False
    if (compiler := importlib.util.find_spec("nvidia.cuda_nvcc")) is None:
        return False
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    flag = f"--xla_gpu_cuda_data_dir={compiler.submodule_search_locations[0]}"
    os.environ.setdefault("XLA_FLAGS", flag)
    return True


def lowered(function, static: tuple, arguments: tuple, num_chains: int, *, has_compiler: bool):
    """A vectorised program, which was called with these arguments, for so many chains on a GPU."""
    names = next(one for one in static if isinstance(one, Mesh)).axis_names
    mesh = AbstractMesh((1,), names)
    if has_compiler:
        from jax.experimental import topologies

        options = {"target_config": _DESCRIPTION, "topology": "1x1x1"}
        mesh = Mesh(
            np.array(topologies.get_topology_desc("h100", "cuda", **options).devices), names
        )

    def abstract(leaf):
        shape, axes = ((num_chains, *leaf.shape[1:]), names) if leaf.ndim else ((), ())
        placed = NamedSharding(mesh, PartitionSpec(*axes))
        return jax.ShapeDtypeStruct(shape, leaf.dtype, sharding=placed)

    static = tuple(mesh if isinstance(one, Mesh) else one for one in static)
    with jax.default_matmul_precision("highest"):
        jitted = jax.jit(functools.partial(function, *static), donate_argnums=0)
        return jitted.trace(*jax.tree.map(abstract, arguments)).lower(lowering_platforms=("cuda",))


def compiled(program):
    return program.compile({"xla_gpu_autotune_level": 0})


class Computations:
    """Of a compiled program. A *branch* is a loop's body, or an arm of a conditional."""

    def __init__(self, executable) -> None:
        whole = re.sub(r" ?stack_frame_id=\d+", "", executable.as_text())
        found = re.findall(r"^(ENTRY )?%(\S+) (\(.*?^\})", whole, re.M | re.S)
        self.texts = {name: text for _, name, text in found}
        self.entry = next(name for is_entry, name, _ in found if is_entry)

    def branches(self, name: str) -> Iterator[tuple[str, list[str], int | None]]:
        """Each loop or conditional: its instruction, its branches, and any known trip count."""
        for line in self.texts[name].splitlines():
            if body := re.search(r" while\(.*body=%([\w.-]+)", line):
                known = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                yield line, [body[1]], known and int(known[1])
            elif arms := re.search(r" conditional\(.*branch_computations=\{(.*?)\}", line):
                yield line, re.findall(r"%([\w.-]+)", arms[1]), None
            elif arms := re.search(r" conditional\(.*true_\w+=%([\w.-]+).*?=%([\w.-]+)", line):
                yield line, [arms[2], arms[1]], None
            elif called := re.search(r" call\(.*to_apply=%([\w.-]+)", line):
                yield line, [called[1]], 1

    def totals(
        self, name: str, times: float, runs: Callable[[str, int], list[float]]
    ) -> np.ndarray:
        """Bytes moved, and waits for the host. `runs` counts what the program does not know."""
        total = np.array([times * self._bytes_without_branches(name), 0.0])
        for line, branches, known in self.branches(name):
            counts = runs(line, len(branches)) if known is None else [times * known]
            if known is None:  # the host reads the predicate, each time that it is asked
                total[1] += times + (counts[0] if " while(" in line else 0)
            for branch, count in zip(branches, counts, strict=True):
                total += self.totals(branch, count if times else 0, runs)
        return total

    def _bytes_without_branches(self, name: str) -> float:
        """XLA's cost analysis, of the computation with an opaque value for each branch."""
        from jaxlib import _jax, xla_client

        text = self.texts[name]
        for line, _, _ in self.branches(name):
            head = re.match(r"(.*?) (?:while|conditional|call)\(", line)[1]
            text = text.replace(line, f'{head} custom-call(), custom_call_target="branch"')
        needed, pending = [], [text]
        while pending:
            called = set(re.findall(r"%([\w.-]+)", pending.pop())) & set(self.texts) - set(needed)
            needed += called
            pending += [self.texts[one] for one in called]
        others = "".join(f"%{one} {body}\n" for one, body in self.texts.items() if one in needed)
        module = xla_client.hlo.hlo_module_from_text(
            f"HloModule part\n{others}ENTRY %{name} {text}"
        )
        cost = _jax.hlo_module_cost_analysis(jax.devices("cpu")[0].client, module)
        return cost.get("bytes accessed", 0.0)
