import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from inhmm_jax.numerics import control_flow


def test_when_changes_only_the_lanes_that_ask():
    double = jax.jit(jax.vmap(lambda flag, value: control_flow.when(flag, lambda v: 2 * v, value)))
    assert_array_equal(double(np.array([True, False]), np.array([3, 5])), [6, 5])


def test_when_does_no_work_if_no_lane_asks():
    runs = []

    def noted(value):
        jax.debug.callback(lambda: runs.append(None))
        return value + 1

    step = jax.jit(jax.vmap(lambda flag: control_flow.when(flag, noted, np.int32(0))))
    for flags, expected in (([False, False], 0), ([False, True], 1)):
        step(np.array(flags)).block_until_ready()
        jax.effects_barrier()
        assert len(runs) == expected


def test_select_follows_the_leading_axis():
    ones, zeros = (np.ones(2), np.ones((2, 2))), (np.zeros(2), np.zeros((2, 2)))
    flat, square = jax.jit(control_flow.select)(np.array([True, False]), ones, zeros)
    assert_array_equal(flat, [1, 0])
    assert_array_equal(square, [[1, 1], [0, 0]])


@pytest.mark.parametrize("branch", ["cpu", "default"])
def test_sum_by_on_every_platform(precision, branch, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda **branches: branches[branch]())
    group, values = np.array([2, 0, 2, 3]), np.arange(8, dtype=precision).reshape(4, 2)
    total = jax.jit(lambda g, v: control_flow.sum_by(g, v, 4))(group, values)
    assert_allclose(total, [[2, 3], [0, 0], [4, 6], [6, 7]])
