"""The reach that the interpreter finds is that of the Jacobian, for each kind of primitive."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive

from inhmm_jax.program.inspection import symbols as sym
from inhmm_jax.program.inspection.digest import digest
from inhmm_jax.program.inspection.interpreter import Interpreter

SIZE = 12
STEPS = np.arange(SIZE)
SPREAD = np.array([[2.0, 0.5], [0.5, 1.0]])


def smooth(v):
    return lax.scan(lambda last, now: (0.5 * last + now, last), 0.0, v)[1]


FUNCTIONS = {
    "roll": lambda v: jnp.roll(v, 2),
    "masked roll": lambda v: jnp.where(jnp.arange(SIZE) >= 2, jnp.roll(v, 2), 0),
    "product with a mask": lambda v: jnp.roll(v, 1) * (jnp.arange(SIZE) % 3 > 0),
    "gather": lambda v: v[jnp.maximum(jnp.arange(SIZE) - 3, 0) // 2],
    "take along": lambda v: jnp.take_along_axis(v.reshape(4, 3), STEPS[:4, None] % 3, 1),
    "fill": lambda v: jnp.take(v, jnp.arange(SIZE) + 2, mode="fill", fill_value=0),
    "pad": lambda v: lax.pad(v, 0.0, [(2, -1, 1)]),
    "flip, tile and split": lambda v: jnp.stack(jnp.split(jnp.tile(v[::-1], 2), 3)).T,
    "set": lambda v: jnp.zeros(SIZE).at[1:].set(v[:-1]),
    "overwrite": lambda v: v.at[STEPS[::2]].set(0.0),
    "segment sum": lambda v: jax.ops.segment_sum(v, STEPS // 4, 3),
    "update": lambda v: lax.dynamic_update_slice(v, lax.dynamic_slice(v, (1,), (3,)), (7,)),
    "cumsum": jnp.cumsum,
    "reversed cumsum": lambda v: lax.cumsum(v, reverse=True),
    "mean by block": lambda v: v.reshape(3, 4).mean(1),
    "triangular product": lambda v: np.tri(SIZE, k=-1) @ v,
    "batched product": lambda v: jnp.einsum("ab,acb->ac", v.reshape(4, 3), v.reshape(4, 1, 3)),
    "convolve": lambda v: jnp.convolve(v, jnp.array([0.0, 0.5, 0.3]))[:SIZE],
    "window": lambda v: lax.reduce_window(v, 0.0, lax.add, (3,), (1,), [(2, 0)]),
    "scan": smooth,
    "loop": lambda v: lax.fori_loop(0, 3, lambda _, u: jnp.append(0, u[:-1]), v),
    "open loop": jax.vmap(lambda one: lax.while_loop(lambda u: u < 9, lambda u: 2 * u, one)),
    "cond": jax.vmap(lambda one: lax.cond(one > 1, jnp.sin, jnp.exp, one)),
    "interpolate": lambda v: jnp.interp(v, STEPS * 1.0, STEPS**2.0),
    "polynomial": lambda v: jnp.polyval(jnp.array([1.0, 2, 3]), v),
    "solve": lambda v: jnp.linalg.solve(SPREAD, v.reshape(6, 2).T),
    "cholesky": lambda v: jnp.linalg.cholesky(v[:, None, None] * SPREAD)[:, 1, 1],
}


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_the_reach_is_the_range_of_the_derivatives(function):
    point = np.random.default_rng(0).uniform(0.5, 2, SIZE).astype(np.float32)
    interpreter, variables = Interpreter({}, 1), sym.unknown("v", (SIZE,), 1)
    jaxpr = jax.make_jaxpr(function)(point)
    (result,) = interpreter.run(jaxpr, [sym.from_source(variables, 0, STEPS)])
    uses = np.asarray(jax.jit(jax.jacfwd(function))(point)) != 0
    first, last = result.span(0)
    assert not interpreter.not_followed
    np.testing.assert_array_equal(last, np.where(uses, STEPS, -1).max(-1))
    np.testing.assert_array_equal(first.clip(max=SIZE), np.where(uses, STEPS, SIZE).min(-1))


def in_a_scan(table):
    return lambda v: lax.scan(lambda c, now: (c, jax.jit(lambda u: u + table)(now)), 0, v)[1]


def with_own_derivative(table):
    function = jax.custom_jvp(lambda v: v * table.sum() + table[-1])
    function.defjvps(lambda tangent, *_: tangent)
    return function


@pytest.mark.parametrize(
    "make",
    [
        lambda table: jax.jit(lambda v: v[0] * table),
        lambda table: jax.jit(lambda v: v[0] * jnp.asarray(table)),
        lambda table: jax.checkpoint(jax.jit(lambda v: v[0] * table)),
        lambda table: lambda v: lax.cond(v[0] > 0, lambda: v[0] * table, lambda: v[1] * table),
        in_a_scan,
        with_own_derivative,
    ],
)
def test_a_constant_at_any_depth_is_part_of_the_digest(make):
    def of(table):
        return digest(jax.make_jaxpr(make(table))(np.ones(3, np.float32)))

    table = np.zeros(2000, np.float32)
    assert of(table) == of(table.copy())
    assert of(table) != of(np.where(np.arange(2000) == 1000, np.float32(1e-6), table))


def unknown_primitive(function):
    primitive = Primitive("from_a_later_jax")
    primitive.def_impl(function)
    primitive.def_abstract_eval(lambda v, *_: v)
    return primitive.bind


@pytest.mark.parametrize(
    ("function", "is_apart"), [(lambda v, a: a * np.sin(v), True), (lambda v, _: v[::-1], False)]
)
def test_an_unknown_primitive_is_put_to_a_trial(function, is_apart):
    jaxpr = jax.make_jaxpr(lambda v: unknown_primitive(function)(v, jnp.ones(())))(STEPS * 1.0)
    interpreter, variables = Interpreter({}, 1), sym.unknown("v", (SIZE,), 1)
    (result,) = interpreter.run(jaxpr, [sym.from_source(variables, 0, STEPS)])
    np.testing.assert_array_equal(result.span(0)[1], STEPS if is_apart else SIZE - 1)
    assert bool(interpreter.not_followed) != is_apart


def test_a_parameter_that_has_changed_makes_the_reach_no_narrower():
    jaxpr = jax.make_jaxpr(lax.cumsum)(STEPS * 1.0)
    equation = jaxpr.eqns[0].replace(params={"dimension": 0})
    variables = sym.from_source(sym.unknown("v", (SIZE,), 1), 0, STEPS)
    (result,) = Interpreter({}, 1)._apply(equation, [variables])
    assert (result.span(0)[1] == SIZE - 1).all()
