"""The sampler as a NumPyro kernel."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from numpyro.infer.mcmc import MCMCKernel

from inhmm_jax.data import notices
from inhmm_jax.data.arguments import whole_number
from inhmm_jax.data.observations import read_observations
from inhmm_jax.data.user_types import Ids
from inhmm_jax.hmm import sticks as st
from inhmm_jax.hmm.prior import StickPrior
from inhmm_jax.hmm.scaling import AnyArray
from inhmm_jax.numerics.keys import as_key
from inhmm_jax.program import evaluate, primitives
from inhmm_jax.program.reading import Problem, read_problem
from inhmm_jax.program.structure import STATE_NUMBER
from inhmm_jax.program.unit_check import scale_notices
from inhmm_jax.results.draws import Draws
from inhmm_jax.running.faults import describe_fault
from inhmm_jax.running.hardware import BackendChoice, Hardware
from inhmm_jax.running.settings import check_sampler
from inhmm_jax.sweep import chain_state as chain
from inhmm_jax.sweep.initialization import first_state, fit_mixture
from inhmm_jax.sweep.many_sweeps import draw_of
from inhmm_jax.sweep.partition import first_partition
from inhmm_jax.sweep.systematic_scan import Sweeper, data_of, log_emission, plan, sweep
from inhmm_jax.sweep.transition_half import Backend, Sampler

_NUM_PARTITIONS = 16
_STICKS_KEPT = 32


class BeamGibbsState(NamedTuple):
    z: dict[str, Array]  # the sites, by name; an empty slot holds a prior draw
    log_path: Float[Array, ""]
    log_emission: Float[Array, ""]
    diverging: Bool[Array, ""]
    draw: Draws  # what `from_numpyro` needs, with the first sticks alone
    chain: chain.ChainState
    rng_key: Array  # NumPyro replaces it when it restarts from a stored state


class BeamGibbs(MCMCKernel):
    """The sweep of `fit`, for `numpyro.infer.MCMC`, which runs it as `mcmc.run(key, x, y)`.

    The samples hold the model's sites, the path (as indices of slots) and `num_states`. NumPyro
    cannot change shapes as it runs, so a chain that outgrows its room raises an error.
    `from_numpyro` makes a fit of the run.

    Args:
        model: as for `fit`. Further keywords of `run` are its covariates.
        sampler, backend: as for `fit`.
        max_states: the number of slots, which is the size of `state_plate`.
        max_sticks: the depth to which labels can go.
        sequences: as for `fit`.

    Example:
        >>> kernel = inhmm.BeamGibbs(model, max_states=32)
        >>> mcmc = numpyro.infer.MCMC(kernel, num_warmup=500, num_samples=1000)
    """

    def __init__(
        self,
        model: primitives.Model,
        *,
        sampler: Sampler = "default",
        backend: BackendChoice = "auto",
        max_states: int | None = None,
        max_sticks: int = 1024,
        sequences: Ids = None,
    ) -> None:
        check_sampler(sampler)
        max_states = (32 if sampler == "default" else 96) if max_states is None else max_states
        self._capacity = chain.Capacity(
            whole_number("max_states", max_states, 1),
            whole_number("max_sticks", max_sticks, 2 * st.BLOCK),
        )
        # NumPyro runs it on JAX's default device, as vectorised chains run.
        self._backend = Hardware("vectorized", backend=backend).backend_for(sampler)
        self._model, self.sampler, self._sequences = model, sampler, sequences
        self._step: Callable[[BeamGibbsState], BeamGibbsState] | None = None

    @property
    def backend(self) -> Backend:
        """The one that runs."""
        return self._backend

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", "log_path", "log_emission", "diverging", "draw")

    @property
    def model(self) -> primitives.Model:
        """The model as the samples fit it, with slots for states. ArviZ runs it."""

        def with_slots(*args: Any, **kwargs: Any) -> Any:
            states = self.problem.program.fixed_states
            size = self._capacity.slots if states is None else states.size
            with primitives.bound_to(_Slots(self.problem, size)):
                return self._model(*args, **kwargs)

        return with_slots

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> BeamGibbsState:
        if init_params is not None:
            raise ValueError(
                "BeamGibbs starts from a mixture fit of its own. Leave init_params out."
            )
        if any(
            isinstance(leaf, jax.core.Tracer)
            for leaf in jax.tree.leaves((model_args, model_kwargs))
        ):
            raise ValueError(
                "BeamGibbs reads the data before it compiles. Leave jit_model_args False."
            )
        arguments = inspect.signature(self._model).bind(*model_args, **model_kwargs)
        x, y, *_ = (*arguments.args, None, None)
        names = list(inspect.signature(self._model).parameters)[2:]
        covariates = dict(zip(names, arguments.args[2:], strict=False)) | arguments.kwargs
        with jax.core.eval_context():  # NumPyro may be tracing, to run chains in parallel
            self.problem = read_problem(
                self._model, read_observations(x, y, covariates, self._sequences)
            )
            for notice in scale_notices(self.problem):
                notices.warn(notice)
        if names := [site.name for site in self.problem.program.derived if site.sees_empty_slots]:
            raise ValueError(
                f"The deterministic sites {names} summarise the states, and under NumPyro's MCMC "
                "they would count empty slots. Use inhmm.fit, or compute them from the samples."
            )
        self._num_warmup = num_warmup
        self._sweeper = Sweeper(self.problem.program, self.sampler, self._backend)
        self._data = jax.tree.map(jnp.asarray, data_of(self.problem))
        rng = np.random.default_rng(0)
        partitions = jnp.asarray(
            [first_partition(self.problem, rng) for _ in range(_NUM_PARTITIONS)]
        )

        def start(key: Array) -> BeamGibbsState:
            words = jax.random.bits(key, (3,), jnp.uint32)
            partition = partitions[words[2] % _NUM_PARTITIONS]
            program, (inputs, steps, _) = self.problem.program, self._data
            mixture = fit_mixture(
                program, self._capacity.slots, words[:2], partition, inputs, steps.active
            )
            state = first_state(mixture, self._capacity.sticks, self.problem.steps, program)
            return self._report(state, key, st.log_path(state.hidden, steps), False)

        is_batch = not numpyro.util.is_prng_key(rng_key)
        self._step = jax.vmap(self._one_sweep) if is_batch else self._one_sweep
        return jax.jit(jax.vmap(start) if is_batch else start)(rng_key)

    def sample(self, state: BeamGibbsState, model_args: Any, model_kwargs: Any) -> BeamGibbsState:
        if self._step is None:
            raise RuntimeError(
                "Call init before sample, or run the kernel through numpyro.infer.MCMC."
            )
        with jax.default_matmul_precision("highest"):
            return self._step(state)

    def _one_sweep(self, reported: BeamGibbsState) -> BeamGibbsState:
        state = reported.chain._replace(
            key=jax.random.bits(reported.rng_key, reported.chain.key.shape, jnp.uint32)
        )
        beam = plan(self._sweeper, state, self._data)
        need = self._sweeper.moves.need_of(beam)
        # A loop, unlike `cond`, calls back to the host only when it must, under `vmap` as well.
        stuck = ~self._capacity.holds(need) | (state.fault != chain.NO_FAULT)
        stuck = lax.while_loop(
            lambda stuck: stuck,
            lambda stuck: jax.pure_callback(
                self._stop, stuck, stuck, need, state, vmap_method="sequential"
            ),
            stuck,
        )
        state = state._replace(sweep=state.sweep + stuck)  # ties the check to the result
        state, _, tally, log_path = sweep(
            self._sweeper,
            state,
            beam,
            self._data,
            jnp.int32(self._num_warmup),
            is_running=~stuck,
            with_log_path=jnp.array(True),
        )
        diverging = tally["diverging"][0] > 0 if "diverging" in tally else False
        return self._report(state, reported.rng_key, log_path, diverging)

    def _stop(self, stuck: Any, need: chain.Capacity, state: chain.ChainState) -> np.ndarray:
        if not stuck:
            return np.zeros((), bool)
        if state.fault != chain.NO_FAULT:
            raise describe_fault(self.problem, jax.device_get(state))
        enough = self._capacity.grown_for(need)
        raise RuntimeError(
            f"The chain needs {need.slots} states and {need.sticks} sticks, and NumPyro's MCMC "
            f"cannot grow. Use BeamGibbs(model, max_states={enough.slots}, "
            f"max_sticks={enough.sticks}), or inhmm.fit."
        )

    def _report(
        self, state: chain.ChainState, rng_key: Array, log_path: Array, diverging: Any
    ) -> BeamGibbsState:
        program, occupied = self.problem.program, state.hidden.label != st.NO_LABEL
        key = as_key(~state.key, state.sweep)
        params = evaluate.redraw_empty_slots(
            key, program, state.params, occupied, self._data.inputs
        )
        hidden, inputs = state.hidden, self._data.inputs
        order = jnp.argsort(jnp.where(occupied, hidden.label, jnp.iinfo(jnp.int32).max))
        values = evaluate.take_slots(program, params, order)
        sites = {
            site.name: evaluate.to_model_layout(site, values[site.name]) for site in program.sites
        }
        length = len(self.problem.data)
        path = order.argsort()[hidden.path[:length]].astype(jnp.int32)
        if program.derived:
            y = jnp.where(inputs.observed, inputs.y, jnp.nan) if state.y is None else state.y
            trace = evaluate.run(program, values, path, inputs._replace(y=y).first_rows(length))
            sites |= {site.name: trace[site.name]["value"] for site in program.derived}
        path = sites.pop(STATE_NUMBER)[path] if program.fixed_states else path
        sites |= {program.path_name: path, "num_states": occupied.sum()}
        emitted = log_emission(self._sweeper, state, self._data) - self.problem.log_jacobian
        draw = draw_of(program, state, {})
        draw = draw._replace(sticks=jax.tree.map(lambda field: field[:_STICKS_KEPT], draw.sticks))
        return BeamGibbsState(
            sites, log_path, emitted, jnp.asarray(diverging), draw, state, rng_key
        )


class _Slots:
    """Answers the primitives so that the path is an ordinary site, to be substituted."""

    def __init__(self, problem: Problem, num_slots: int) -> None:
        self.problem, self.num_slots, self.position = problem, num_slots, problem.data.position
        self.calendar_steps = problem.data.calendar_steps

    def hidden_states(self, name: str, x: Any, prior: StickPrior) -> Int[Array, " time"]:
        slots = dist.DiscreteUniform(0, self.num_slots - 1).expand([len(self.position)])
        return jnp.asarray(numpyro.sample(name, slots.to_event(1).mask(False)))

    def sequences(self) -> tuple[int, Any]:
        return self.problem.program.num_sequences, self.problem.data.sequence

    def learned(self, name: str, compute: Callable[[], Any]) -> Any:
        return self.problem.learned.constants[name]

    def learned_if_needed(self, name: str, compute: Callable[[], Any]) -> Any:
        return self.problem.learned.constants.get(name)

    def standardized(self, name: str, values: AnyArray, result: AnyArray) -> Any:
        return result
