import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import jaxtyping
import matplotlib
import numpy as np
import pytest

_REPOSITORY = Path(__file__).resolve().parents[1]
_CACHE_VARIABLE = "INHMM_TEST_COMPILATION_CACHE"
# StickPrior checks its own arguments, and the hook would hide the errors that users see.
_HMM_MODULES = [
    f"inhmm_jax.hmm.{path.stem}"
    for path in (_REPOSITORY / "inhmm_jax" / "hmm").glob("*.py")
    if path.stem != "prior"
]

# Most tests compile for longer than they run. Later releases of JAX lack the second flag, so there
# the tests run code that is optimised as a user's is.
if jax.__version_info__ < (0, 11):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_backend_optimization_level=1 --xla_cpu_use_fusion_emitters=false"
    )

matplotlib.use("Agg")
jaxtyping.install_import_hook(
    [*_HMM_MODULES, "inhmm_jax.numerics", "inhmm_jax.moves"], "beartype.beartype"
)


def pytest_configure(config):
    """Share compiled code with the workers and subprocesses of this run, and not with the user."""
    if _CACHE_VARIABLE not in os.environ:  # set it to a folder to keep the cache between runs
        directory = os.environ[_CACHE_VARIABLE] = tempfile.mkdtemp(prefix="inhmm-jax-cache-")
        config.add_cleanup(lambda: shutil.rmtree(directory, ignore_errors=True))
    os.makedirs(os.environ[_CACHE_VARIABLE], 0o700, exist_ok=True)
    folder = os.environ["INHMM_CACHE_DIR"] = os.environ[_CACHE_VARIABLE]
    # For what tests jit themselves.
    for name, value in {
        "jax_compilation_cache_dir": os.path.join(folder, "of-tests"),
        "jax_persistent_cache_min_compile_time_secs": 0.2,
    }.items():
        jax.config.update(name, value)
        os.environ[name.upper()] = str(value)


def pytest_collection_finish():
    """Tracing makes many short-lived objects, and a full collection visits all that is imported."""
    gc.freeze()
    gc.set_threshold(100_000, 20, 20)


@pytest.fixture(autouse=True)
def _check_shapes(request):
    """Where the annotated code is itself under test. Elsewhere it would only slow the tracing."""
    is_checked = request.path.parent.name in ("hmm", "moves", "native", "numerics")
    jaxtyping.config.update("jaxtyping_disable", not is_checked)


@pytest.fixture(params=["float32", pytest.param("float64", marks=pytest.mark.slow)])
def precision(request):
    """Run the test with each default float type of JAX, and give it that NumPy dtype."""
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real series that are not part of the repository."""
    path = _REPOSITORY.parent / "shared" / "data"
    if not path.is_dir():
        pytest.skip("needs the real series in ../shared/data, beside the repository")
    return path
