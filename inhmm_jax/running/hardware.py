"""Where chains run, and on which kernels."""

import dataclasses
import functools
import logging
from collections.abc import Sequence
from typing import Literal

import jax
import numpy as np

from inhmm_jax.native import availability
from inhmm_jax.process.cores import num_cores
from inhmm_jax.running import memory
from inhmm_jax.running.settings import Settings
from inhmm_jax.sweep.transition_half import Backend, Sampler

ChainMethod = Literal["auto", "parallel", "vectorized"]
BackendChoice = Literal["auto", "native", "jax"]


def is_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


@dataclasses.dataclass(frozen=True)
class Hardware:
    chain_method: ChainMethod = "auto"
    devices: Sequence[jax.Device] | None = None
    backend: BackendChoice = "auto"
    num_threads: int | None = None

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

    @property
    def is_vectorized(self) -> bool:
        if self.chain_method == "auto":
            return self.devices is not None or jax.default_backend() != "cpu"
        return self.chain_method == "vectorized"

    @property
    def chosen_devices(self) -> list[jax.Device]:
        return list(self.devices or jax.local_devices())

    def free_bytes(self) -> int:
        free = memory.host_bytes()
        return min(free, memory.device_bytes(self.chosen_devices)) if self.is_vectorized else free

    def chains_at_once(self, settings: Settings) -> int:
        return settings.num_chains if self.is_vectorized else self.num_threads or num_cores()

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
