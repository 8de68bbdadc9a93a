"""States of the transitions that between them reach every branch of the native kernel."""

from typing import Any, NamedTuple

import jax
import numpy as np

from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import StickPrior, learns_effects, numbers_of
from inhmm_jax.native import sweep_call as native
from inhmm_jax.numerics.streams import Stream
from inhmm_jax.program.padding import canonical
from tests import exact

NUM_STICKS = 96
run_native = jax.jit(native.run)


class Case(NamedTuple):
    prior: StickPrior
    predictors: int
    length: int = 75
    padding: int = 5
    slots: int = 16
    states: int = 4
    known: bool = False
    far: float = 0.0  # added to one step's predictors, so that its transitions underflow


WIDE = {"alpha_mean": 0.3, "alpha_variance_rate": 4.0}
CASES = {
    "everything": Case(StickPrior(sequence_offsets=True, **WIDE), 2, known=True),
    "one predictor": Case(StickPrior(), 1, length=300, padding=20),
    "homogeneous": Case(StickPrior(**WIDE), 0, padding=0),
    "finite": Case(StickPrior(num_sticks=3, beta_per_predictor=True, distance="sum"), 5, states=3),
    "the paper's, underflowing": Case(StickPrior.paper(), 1, far=25.0),
    "many states": Case(StickPrior(sequence_offsets=True), 0, length=200, slots=40, states=20),
}


class Start(NamedTuple):
    hidden: st.Hidden
    steps: st.Steps
    prior: Any
    log_likelihood: Any  # by label


def start_of(case, seed=0):
    rng, prior, size = np.random.default_rng(seed), case.prior, case.length + case.padding
    time, path = np.arange(size), rng.integers(case.states, size=size // 3 + 1).repeat(3)[:size]
    path[: case.states] = np.arange(case.states)
    path[case.length :] = path[0]
    x = rng.normal(0, 0.6, (case.predictors, size))
    x[:, 11] += case.far
    active, sequence = time < case.length, np.minimum(time // 29, 2)
    steps = st.Steps(
        x,
        np.linspace(-1, 1, prior.grid_size + 3)[None].repeat(case.predictors, 0),
        active & (np.diff(sequence, prepend=-1) > 0),
        active,
        None if prior.num_sticks is None else prior.num_sticks - 1,
        active & (rng.random(size) < 0.1) if case.known else None,
        sequence if prior.sequence_offsets else None,
    )
    label = np.full(case.slots, st.NO_LABEL)
    label[: case.states] = rng.permutation(prior.num_sticks or case.states + 2)[: case.states]
    pooling = st.Pooling(prior.stickiness_mean, np.array(1.0))
    if learns_effects(prior, case.predictors):
        levels = np.resize([0.5, 0.0, 0.7, 1.1], (3, case.predictors))
        pooling = pooling._replace(effects=exact.effects_at(levels, prior))
    bonus = np.zeros(case.slots + 1)
    sticks = exact.sticks_from_prior(rng, (NUM_STICKS,), bonus, pooling, prior, case.predictors)
    hidden = st.Hidden(path, label, sticks, pooling)
    if prior.sequence_offsets:
        hidden = st.with_offsets(hidden, rng.normal(0, 0.3, (NUM_STICKS, 2, 3)), 0.3)
    fits = np.arange(NUM_STICKS)[:, None] == label[path]
    table = rng.normal(0, 1, fits.shape) + (1.5 if case.states < 10 else 8) * fits
    table[:, 11] -= 3000 * (case.far > 0) * ~fits[:, 11]
    return Start(*canonical((hidden, steps, numbers_of(prior), table)))


def stream_at(sweep):
    return Stream(np.array([7, 2**32 - 9], np.uint32), np.int32(sweep))


def sweeps_from(start, count):
    """For each native sweep, the arguments that follow `parts` in its call."""
    hidden, steps, prior, by_label = start
    beam = run_native(native.Part.SLICES, stream_at(0), hidden, steps, prior).beam
    for sweep in range(count):
        table = by_label[np.asarray(beam.label)[np.asarray(beam.slots)]]
        yield (arguments := (stream_at(sweep), hidden, steps, prior, beam, table))
        hidden, beam, _, _, fault = run_native(native.WHOLE_SWEEP, *arguments)
        assert fault == 0


def in_play(hidden, depth=None):
    """Without the sticks and rows that are redrawn before they are read."""
    hidden = jax.device_get(hidden)
    rows = np.append(True, hidden.label != st.NO_LABEL)
    sticks = jax.tree.map(lambda field: field[: depth or hidden.label.max() + 1], hidden.sticks)
    alpha, slope = jax.tree.map(lambda field: field[:, rows], (sticks.alpha, sticks.slope))
    return hidden._replace(sticks=sticks._replace(alpha=alpha, slope=slope))


def assert_same(found, expected, tolerance=1e-7):
    def compare(key, one, other):
        np.testing.assert_allclose(
            one, other, tolerance, tolerance, False, jax.tree_util.keystr(key)
        )

    jax.tree.map_with_path(compare, found, expected)
