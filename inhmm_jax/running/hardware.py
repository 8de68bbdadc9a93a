"""Where chains run, and on which kernels."""

import contextlib
import dataclasses
import functools
import logging
from collections.abc import Sequence
from typing import Any, Literal

import jax
import numpy as np

from inhmm_jax.compilation.devices import cpu, on_device
from inhmm_jax.native import availability
from inhmm_jax.numerics.cores import num_cores
from inhmm_jax.running import memory
from inhmm_jax.sweep.transition_half import Backend, Sampler

ChainMethod = Literal["auto", "parallel", "vectorized"]
BackendChoice = Literal["auto", "native", "jax"]

# An estimate: a sweep is some 2,000 launches on a GPU, about 10 ms, and 0.1 ms on a native core.
_CHAINS_TO_MATCH_A_CORE = 100


def is_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


@dataclasses.dataclass(frozen=True)
class Hardware:
    chain_method: ChainMethod = "auto"
    devices: Sequence[jax.Device] | None = None
    backend: BackendChoice = "auto"
    num_threads: int | None = None
    memory_limit: int | None = None

    def __post_init__(self) -> None:
        if self.chain_method not in ("auto", "parallel", "vectorized"):
            raise ValueError(
                "chain_method must be 'auto', 'parallel' or "
                f"'vectorized', not {self.chain_method!r}."
            )
        if self.devices is not None and (self.chain_method == "parallel" or not self.devices):
            raise ValueError(
                "devices must list some of jax.devices(), and serves vectorized chains only."
            )
        if self.backend not in ("auto", "native", "jax"):
            raise ValueError(f"backend must be 'auto', 'native' or 'jax', not {self.backend!r}.")

    def for_chains(self, count: int) -> "Hardware":
        """With "auto" settled: an accelerator only for so many chains that it gains."""
        if self.chain_method != "auto":
            return self
        gains = count >= _CHAINS_TO_MATCH_A_CORE * (self.num_threads or num_cores())
        has_choice = jax.default_backend() != "cpu" and self.backend != "native"
        is_together = self.devices is not None or (has_choice and (gains or cpu() is None))
        return dataclasses.replace(self, chain_method="vectorized" if is_together else "parallel")

    @property
    def is_vectorized(self) -> bool:
        return self.chain_method == "vectorized" or self.devices is not None

    @property
    def chosen_devices(self) -> list[jax.Device]:
        if self.is_vectorized:
            return list(self.devices or jax.local_devices())
        return [cpu() or jax.local_devices()[0]]

    def around_sampling(self) -> contextlib.AbstractContextManager[Any]:
        """For the small steps before and after: on the first of `devices`, or else on the CPU."""
        return on_device(self.devices[0] if self.devices else cpu())

    def free_bytes(self) -> int:
        return self.memory_limit or memory.host_bytes()

    def chains_at_once(self) -> int:
        """That run in the host's memory. A device plans its own."""
        return 1 if self.is_vectorized else self.num_threads or num_cores()

    def backend_for(self, sampler: Sampler) -> Backend:
        if self.backend == "jax":
            return "jax"
        if sampler != "default" or self.chosen_devices[0].platform != "cpu":
            if self.backend == "native":
                raise ValueError(
                    "The native kernel runs the default sampler, on a CPU. For sampler='paper' "
                    "or another device, leave backend out."
                )
            return "jax"
        if (obstacle := availability.obstacle()) is None:
            return "native"
        problem = f"The native kernel cannot run: {obstacle}."
        if self.backend == "native":
            raise ValueError(f"{problem} {availability.CURE} Or leave backend out.")
        _say_once(f"{problem} Fits use the JAX kernels, which are slower. {availability.CURE}")
        return "jax"


@functools.cache
def _say_once(message: str) -> None:
    logging.getLogger(__name__).warning(message)
