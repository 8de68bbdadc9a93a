"""The native kernel's builds against each other, and what it does with bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from inhmm_jax.native import library
from inhmm_jax.native import sweep_call as native
from inhmm_jax.native.sweep_call import WHOLE_SWEEP, Part
from inhmm_jax.sweep.chain_state import LIKELIHOOD_FAULT, NO_FAULT, STICK_FAULT
from tests.support.transition_cases import (
    CASES,
    assert_same,
    in_play,
    run_native,
    start_of,
    sweeps_from,
)

EVERYTHING = WHOLE_SWEEP | Part.LOG_PATH


def outcome(result):
    return in_play(result.hidden), *jax.device_get(result[1:])


def first_sweep(name="everything"):
    names = ("stream", "hidden", "steps", "prior", "beam", "log_likelihood")
    return dict(
        zip(names, jax.device_get(next(sweeps_from(start_of(CASES[name]), 1))), strict=True)
    )


@pytest.mark.parametrize("name", CASES)
def test_every_set_of_instructions_makes_the_same_moves(name, monkeypatch):
    with jax.enable_x64(True):
        sweeps = list(sweeps_from(start_of(CASES[name]), 20))
        expected = [outcome(run_native(EVERYTHING, *arguments)) for arguments in sweeps]
        for instructions in library.instruction_sets():
            monkeypatch.setattr(library, "instruction_sets", lambda own=instructions: (own,))
            run = jax.jit(lambda *arguments: native.run(*arguments))
            assert instructions in run.lower(EVERYTHING, *sweeps[0]).as_text()
            assert_same([outcome(run(EVERYTHING, *arguments)) for arguments in sweeps], expected)


@pytest.mark.parametrize("name", CASES)
def test_float32_nearly_always_makes_the_moves_of_float64(name, monkeypatch):
    """Their uniforms agree to 23 bits, so only a close decision can go the other way."""

    def widened(leaf):
        return np.asarray(leaf, float) if leaf.dtype == np.float32 else leaf

    sweeps = list(sweeps_from(start_of(CASES[name]), 40))
    with jax.enable_x64(True):
        exact = [run_native(EVERYTHING, *jax.tree.map(widened, arguments)) for arguments in sweeps]
    for instructions in library.instruction_sets():
        monkeypatch.setattr(library, "instruction_sets", lambda own=instructions: (own,))
        run, agreeing = jax.jit(lambda *arguments: native.run(*arguments)), 0
        for arguments, expected in zip(sweeps, exact, strict=True):
            both = [
                jax.tree.leaves(outcome(one)) for one in (run(EVERYTHING, *arguments), expected)
            ]
            agreeing += all(
                a.shape == b.shape and np.allclose(a, b, 2e-3, 2e-3)
                for a, b in zip(*both, strict=True)
            )
        assert agreeing >= 36, instructions


def test_a_batch_moves_each_chain_as_it_would_alone_and_leaves_those_that_have_stopped():
    sweeps = list(sweeps_from(start_of(CASES["everything"]), 3))
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *sweeps)
    together = jax.jit(jax.vmap(native.run))(np.int32([EVERYTHING, 0, EVERYTHING]), *stacked)
    first, stopped, last = (jax.tree.map(lambda leaf, n=n: leaf[n], together) for n in range(3))
    assert_same(outcome(first), outcome(run_native(EVERYTHING, *sweeps[0])), 0)
    assert_same(outcome(last), outcome(run_native(EVERYTHING, *sweeps[2])), 0)
    assert_same(stopped.hidden, sweeps[1][1], 0)


def changed(tree, place, value, index=...):
    """With `value` in the leaf whose path ends in `place`."""

    def change(key, leaf):
        if jax.tree_util.keystr(key, simple=True, separator=".").endswith(place):
            leaf = np.array(leaf)
            leaf[index] = value
        return leaf

    return jax.tree.map_with_path(change, tree)


@pytest.mark.parametrize("name", ["one predictor", "homogeneous"])
@pytest.mark.parametrize(("slots", "bad"), [(0, np.nan), (0, np.inf), (slice(None), -np.inf)])
def test_a_broken_likelihood_is_reported_and_the_path_stays(precision, name, slots, bad):
    arguments = changed(first_sweep(name), "log_likelihood", bad, (slots, 40))
    result = run_native(EVERYTHING, **arguments)
    assert result.fault == LIKELIHOOD_FAULT
    np.testing.assert_array_equal(result.hidden.path, arguments["hidden"].path)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, 1e30])
def test_no_number_goes_unreported_or_crashes(precision, bad):
    arguments = first_sweep()
    for key, leaf in jax.tree.leaves_with_path(arguments):
        place = jax.tree_util.keystr(key, simple=True, separator=".")
        if leaf.dtype.kind != "f" or place == "prior.grid_size":
            continue
        result = run_native(EVERYTHING, **changed(arguments, place, bad))
        is_finite = all(np.isfinite(one).all() for one in jax.tree.leaves(in_play(result.hidden)))
        assert int(result.fault) in (LIKELIHOOD_FAULT, STICK_FAULT, *[NO_FAULT] * is_finite), place
        assert result.fault or not (np.isnan(bad) and place.startswith(("hidden", "steps"))), place


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("hidden.path", 16, "leaves the slots"),
        ("hidden.path", -1, "leaves the slots"),
        ("hidden.path", 15, "has no label"),
        ("hidden.label", 2, "not distinct"),
        ("centre", 99, "off the grid"),
        ("sequence", 3, "has no offsets"),
        ("starts", False, "first step"),
        ("active", False, "first step"),
        ("grid_size", 54, "grid_size"),
        ("sweep", -1, "out of range"),
        ("num_slots", 17, "too few slots"),
        ("depth", 96, "too few sticks"),
        ("beam.slots", 0, "not of this path"),
        ("anchor", 1000, "not of this path"),
    ],
)
def test_an_index_out_of_range_is_refused(place, value, message):
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=message):
        jax.block_until_ready(run_native(EVERYTHING, **changed(first_sweep(), place, value)))


@pytest.mark.parametrize(
    "spoil", [lambda table: table[:, 1:], lambda table: table.astype(np.int32)]
)
def test_a_wrong_shape_or_type_is_refused(spoil):
    arguments = first_sweep()
    arguments["log_likelihood"] = spoil(arguments["log_likelihood"])
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="wrong shape or type"):
        jax.block_until_ready(run_native(EVERYTHING, **arguments))
