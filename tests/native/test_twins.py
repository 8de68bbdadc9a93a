"""Each native move against its JAX twin, from the same state and random numbers, in float64."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from inhmm_jax.hmm import sticks as st
from inhmm_jax.moves import laplace
from inhmm_jax.moves.beam_path import draw_path
from inhmm_jax.moves.bump_walk import propose_bumps
from inhmm_jax.moves.hyperparameters import update_pooling
from inhmm_jax.moves.label_swap import propose_swaps
from inhmm_jax.moves.offsets import update_offsets
from inhmm_jax.moves.overrelaxation import reflect_columns
from inhmm_jax.moves.prior_redraw import redraw_unused
from inhmm_jax.moves.reversible_jump import log_selection, propose_effect
from inhmm_jax.moves.slices import slice_by_state
from inhmm_jax.native.sweep_call import WHOLE_SWEEP, Part
from inhmm_jax.numerics import variates
from inhmm_jax.numerics.streams import Purpose
from inhmm_jax.sweep import transition_half
from tests.support.briefly import BRIEFLY
from tests.support.transition_cases import (
    CASES,
    assert_same,
    in_play,
    run_native,
    start_of,
    sweeps_from,
)

NUM_SWEEPS = 60
PROPOSERS = (Part.SWAP, Part.EFFECT, Part.BUMP)
jit = functools.partial(jax.jit, compiler_options=BRIEFLY)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@functools.cache
def sweeps(name="everything"):
    return list(sweeps_from(start_of(CASES[name]), NUM_SWEEPS))


def after_the_path():
    """With the sticks in play that the other moves expect."""
    for stream, *arguments in sweeps():
        hidden = run_native(Part.REFRESH | Part.PATH, stream, *arguments).hidden
        yield stream, hidden, *arguments[1:3]


def test_slices():
    twin = jit(slice_by_state)
    for stream, hidden, steps, prior, *_ in sweeps():
        beam = run_native(Part.SLICES, stream, hidden, steps, prior).beam
        assert_same(beam, twin(stream, hidden, steps))


def test_refresh():
    twin = jit(redraw_unused)
    for stream, hidden, steps, prior, beam, _ in sweeps():
        found = run_native(Part.REFRESH, stream, hidden, steps, prior, beam).hidden
        depth = int(beam.depth) + 1
        expected = twin(stream, hidden, beam.label, depth, steps, prior)
        assert_same(in_play(found, depth), in_play(expected, depth))


@pytest.mark.parametrize("name", ["everything", "the paper's, underflowing"])
def test_path(name):
    twin, in_log_space = jit(draw_path, static_argnums=5), 0
    for stream, hidden, steps, prior, beam, table in sweeps(name):
        refreshed = run_native(Part.REFRESH, stream, hidden, steps, prior, beam).hidden
        found = run_native(Part.REFRESH | Part.PATH, stream, hidden, steps, prior, beam, table)
        expected, info = twin(stream, refreshed, beam, steps, table, (len(table),))
        assert_same(found.hidden[:2], expected[:2])
        in_log_space += info.used_log_space
    assert bool(in_log_space) == (name != "everything")


@jit
def reflect(stream, hidden, steps, prior):
    (u,) = stream.uniforms(Purpose.SELECTION, 1)
    selected = variates.categorical(u, log_selection(hidden.pooling.effects))
    return selected, *reflect_columns(stream, hidden, selected, steps, prior)


@jit
def attempt(proposer, stream, state, selected, steps, prior):
    proposals = [
        lambda: propose_swaps(stream, state, steps.last_stick),
        lambda: propose_effect(stream, state, selected, prior),
        lambda: propose_bumps(stream, state, prior),
    ]
    proposal, tried = jax.lax.switch(proposer, proposals)
    (u,) = stream.uniforms(Purpose.ACCEPTANCE, 1, jnp.arange(len(tried)), proposer)
    state, accepted = laplace.attempt(u, state, proposal, selected, steps, prior)
    return state.hidden, jnp.stack([accepted & tried, tried]).sum(1)


def test_reflection():
    for arguments in after_the_path():
        found, (_, state, counts) = run_native(Part.REFLECTION, *arguments), reflect(*arguments)
        assert_same(in_play(found.hidden), in_play(state.hidden))
        assert_same(found.tally["accept_reflection"], counts[1])


@pytest.mark.parametrize(
    ("part", "name"), [*zip(PROPOSERS, ["swap", "effect", "stick"], strict=True)]
)
def test_proposals(part, name):
    total = np.zeros(2)
    for stream, hidden, steps, prior in after_the_path():
        if part == Part.BUMP and not hidden.pooling.effects[2].any():
            continue
        found = run_native(Part.REFLECTION | part, stream, hidden, steps, prior)
        selected, state, _ = reflect(stream, hidden, steps, prior)
        expected, counts = attempt(PROPOSERS.index(part), stream, state, selected, steps, prior)
        assert_same(in_play(found.hidden), in_play(expected))
        assert_same(found.tally[f"accept_{name}"], counts)
        total += counts
    assert 0 < total[0] < total[1]


@pytest.mark.parametrize(
    ("part", "update"), [(Part.OFFSETS, update_offsets), (Part.POOLING, update_pooling)]
)
def test_offsets_and_pooling(part, update):
    twin = jit(update)
    for arguments in after_the_path():
        assert_same(in_play(run_native(part, *arguments).hidden), in_play(twin(*arguments)))


def test_log_path():
    twin = jit(st.log_path)
    for stream, hidden, steps, prior in after_the_path():
        found = run_native(Part.LOG_PATH, stream, hidden, steps, prior)
        assert_same(found.log_path, twin(hidden, steps))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_whole_sweeps(name):
    @jit
    def twin(stream, hidden, steps, prior, beam, table):
        moves, yes = (
            transition_half.TransitionSampler("default", "jax", vectorized=True),
            jnp.array(True),
        )
        return transition_half.move(
            moves, stream, hidden, beam, table, steps, prior, is_running=yes, with_log_path=yes
        )

    for arguments in sweeps(name):
        found, expected = run_native(WHOLE_SWEEP | Part.LOG_PATH, *arguments), twin(*arguments)
        tally = {move: found.tally[move] for move in expected.tally}
        assert_same(
            (in_play(found.hidden), found.beam, tally, *found[3:]),
            (in_play(expected.hidden), *expected[1:]),
        )


@pytest.mark.slow
def test_chains_in_lockstep_make_the_sweeps_of_chains_alone(monkeypatch):
    """If Newton's method gets as many steps, every move is due, and σ² is wide enough for walks."""
    monkeypatch.setattr(laplace, "_STEPS_IN_LOCKSTEP", laplace._MAX_NEWTON_STEPS)
    moves, yes = transition_half.TransitionSampler("default", "jax", True, True), jnp.array(True)
    twin = jit(functools.partial(transition_half.move, moves, is_running=yes, with_log_path=yes))
    compared = 0
    for stream, hidden, steps, prior, beam, table in sweeps():
        wide = hidden._replace(pooling=hidden.pooling._replace(variance=jnp.array(2.0)))
        found = run_native(WHOLE_SWEEP | Part.LOG_PATH, stream, wide, steps, prior, beam, table)
        if found.tally["accept_centre"][1] and found.hidden.pooling.effects[0].any():
            expected, compared = twin(stream, wide, beam, table, steps, prior), compared + 1
            assert_same(in_play(found.hidden), in_play(expected.hidden))
            assert_same(found.log_path, expected.log_path)
    assert compared > NUM_SWEEPS / 4
