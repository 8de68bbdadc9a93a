"""Whether the native kernel runs here."""

import functools
from typing import Any

import jax
import numpy as np

from inhmm_jax.compilation import cache
from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import PriorNumbers
from inhmm_jax.native import sweep_call
from inhmm_jax.numerics.streams import Stream

CURE = (
    "Install a C++17 compiler and the newest inhmm-jax, built afresh: "
    "pip install --force-reinstall --no-deps --no-cache-dir, with the source that you used before."
)


@functools.cache
def obstacle() -> str | None:
    """Why it does not, or None. A jaxlib that cannot call the kernel fails only at the call."""
    try:
        with jax.core.eval_context(), jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.block_until_ready(cache.call(_trial, ()))
    except OSError as error:
        return str(error)
    except jax.errors.JaxRuntimeError as error:
        return f"jaxlib {jax.lib.__version__} cannot call it ({str(error).splitlines()[0]})"
    return None


@cache.briefly
def _trial() -> jax.Array:
    """The slices of a chain of one step."""
    real = jax.dtypes.canonicalize_dtype(float)

    def zeros(*shape: int, dtype: Any = real) -> Any:
        return np.zeros(shape, dtype)

    path, yes = zeros(1, dtype=np.int32), ~zeros(1, dtype=bool)
    sticks = st.Sticks(zeros(1, 2), zeros(1), zeros(1, 0), zeros(1, 0, dtype=np.int32))
    return sweep_call.run(
        sweep_call.Part.SLICES,
        Stream(zeros(2, dtype=np.uint32), zeros(dtype=np.int32)),
        st.Hidden(path, path, sticks, st.Pooling(zeros(), zeros())),
        st.Steps(zeros(0, 1), zeros(0, 1), yes, yes),
        PriorNumbers(*zeros(len(PriorNumbers._fields))),
    ).beam.num_slots
