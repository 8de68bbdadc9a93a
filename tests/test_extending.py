"""The family and the move that docs/architecture.md adds."""

import ctypes
import re
import shutil
import subprocess
from pathlib import Path

import jax
import jaxlib
import numpy as np
import pytest
from scipy import stats

import inhmm_jax as inhmm
from inhmm_jax import families
from inhmm_jax.hmm import sticks as st
from inhmm_jax.models import generic
from inhmm_jax.native import library, sweep_call
from inhmm_jax.sweep import transition_half
from tests import exact
from tests.support.briefly import BRIEFLY
from tests.support.transition_cases import CASES, assert_same, in_play, start_of, stream_at

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "architecture.md").read_text("utf-8")


@pytest.fixture
def page(monkeypatch):
    monkeypatch.setitem(generic.EMISSIONS, "exponential", None)
    monkeypatch.setitem(families.FAMILIES, families.base.dist.Exponential, None)
    monkeypatch.setattr(transition_half, "UPDATES", list(transition_half.UPDATES))
    names = {}
    for example in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        exec(example, names)
    return names


@pytest.mark.slow
def test_the_new_family_fits_and_forecasts(page):
    x, model = np.tile([-1.0] * 8 + [1.0] * 8, 10), inhmm.models.switching("exponential")
    y = np.random.default_rng(0).exponential(np.where(x > 0, 50, 0.5))
    idata = inhmm.fit(model, x, y, num_warmup=300, num_samples=200, thinning=2, progress_bar=False)
    assert inhmm.states(idata).table["level"].tolist() == pytest.approx([0.5, 50], rel=0.3)
    prediction = inhmm.forecast(model, idata, [1.0])
    assert prediction._mixture.components.distribution is stats.expon
    assert prediction.quantile(0.5).item() == pytest.approx(50 * np.log(2), rel=0.3)


def test_the_new_move_draws_from_its_conditional(page):
    hidden, steps, prior, _ = exact.on_device(start_of(CASES["one predictor"]))

    def first_mean(stream):
        return page["draw_means"](stream, hidden, steps, prior).sticks.mean[0]

    drawn = jax.jit(jax.vmap(first_mean), compiler_options=BRIEFLY)(exact.streams(3000))
    stays = np.append(False, hidden.label == 0)
    alpha = np.asarray(hidden.sticks.alpha[0] - hidden.pooling.stickiness * stays)
    seen = alpha[np.asarray(st.reached_entries(hidden, steps)[0])]
    precision = 1 + len(seen)  # μ ~ N(2, 1), and σ² is 1
    exact.assert_follows(drawn, stats.norm((2 + seen.sum()) / precision, precision**-0.5).cdf)
    assert transition_half.UPDATES[-1] is page["draw_means"]


@pytest.mark.slow
def test_the_new_native_move_equals_its_twin(page, tmp_path, monkeypatch):
    source = Path(shutil.copytree(ROOT / "native", tmp_path / "native"))
    (source / "moves" / "means.h").write_text(re.search(r"```cpp\n(.*?)```", PAGE, re.DOTALL)[1])
    sweep = (source / "sweep.cc").read_text("utf-8").replace("pooling};", "pooling, draw_means};")
    (source / "sweep.cc").write_text(f'#include "moves/means.h"\n{sweep}', "utf-8")
    flags = [
        "-std=c++17",
        "-shared",
        "-fPIC",
        "-fvisibility=hidden",
        "-w",
        "-I.",
        "-DINHMM_REAL=double",
    ]
    flags += ["-DINHMM_VECTOR_BYTES=0", f"-I{jaxlib.__path__[0]}/include"]
    subprocess.run(
        ["c++", *flags, "sweep.cc", "binding.cc", "-o", "kernel.so"], cwd=source, check=True
    )
    built = ctypes.CDLL(str(source / "kernel.so"))
    built.inhmm_workspace_bytes.restype = ctypes.c_size_t
    jax.ffi.register_ffi_target("extended", jax.ffi.pycapsule(built.inhmm_transitions), "cpu")
    monkeypatch.setattr(library, "kernel", lambda _: library.Kernel("extended", built))

    with jax.enable_x64(True):
        hidden, steps, prior, _ = exact.on_device(start_of(CASES["one predictor"]))
        stream = exact.on_device(stream_at(3))
        found = sweep_call.run(sweep_call.Part.POOLING, stream, hidden, steps, prior).hidden
        assert (in_play(found).sticks.mean != in_play(hidden).sticks.mean).all()
        for update in transition_half.UPDATES:
            hidden = update(stream, hidden, steps, prior)
        assert_same(in_play(found), in_play(hidden))
