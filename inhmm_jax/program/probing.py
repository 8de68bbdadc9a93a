"""Finding out what depends on what in a model, by changing one thing at a time.

The sampler is exact for a class of models. One outside it is refused here, never fitted wrongly.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions.transforms import biject_to

from inhmm_jax.data.observations import Observations
from inhmm_jax.process.lowering import lower
from inhmm_jax.program import conjugacy, evaluate, families, padding
from inhmm_jax.program.structure import Inputs, ModelError, Params, Program, Site
from inhmm_jax.program.tracing import Replay

_SLOTS = 5
_ROUNDING = 1e-4
_QUICK_COMPILE: dict[str, Any] = {"xla_backend_optimization_level": 0}
_findings: dict[tuple[Program, bool], dict[str, Any]] = {}


class _Point(NamedTuple):
    params: Params
    path: Any
    inputs: Any  # an `Inputs` of NumPy arrays


def probe(program: Program, exact: Inputs, data: Observations) -> Program:
    """`program`, with its dependencies filled in. `exact` holds the data without padding."""
    key = (program, bool(data.sequence.any()))
    if key not in _findings:
        _findings[key] = _Probe(program, padding.canonical(exact)).findings()
    return dataclasses.replace(program, **_findings[key])


def _quick_jit(function: Any) -> Any:
    executables: dict[Any, Any] = {}

    def call(*arguments: Any) -> Any:
        arguments = padding.canonical(arguments)
        shapes = tuple(leaf.shape for leaf in jax.tree.leaves(arguments))
        if shapes not in executables:
            executables[shapes] = lower(function, *arguments).compile(_QUICK_COMPILE)
        return jax.tree.map(np.asarray, executables[shapes](*arguments))

    return call


def _differs(a: Any, b: Any) -> Any:
    return ~((a == b) | (np.isnan(a) & np.isnan(b)))


def _close(a: Any, b: Any) -> bool:
    return np.shape(a) == np.shape(b) and np.allclose(a, b, _ROUNDING, _ROUNDING, equal_nan=True)


def _spread(fn: dist.Distribution) -> Any:
    """The scale of a location-scale prior on the real line, and 1 for any other."""
    base = families.unwrap(fn)
    return getattr(base, "scale", 1.0) if base.support is dist.constraints.real else 1.0


class _Probe:
    point: _Point
    other: Params  # a second value of each site

    def __init__(self, program: Program, exact: Inputs) -> None:
        self.program, self.exact = program, exact
        self.responses = [response.name for response in program.responses]
        self.rng = np.random.default_rng(0)
        self.length = padding.padded_length(len(exact.y)) + 3
        self.times = np.arange(self.length)
        self.cuts = np.unique(np.linspace(1, self.length - 1, 24).astype(int))
        inputs = jax.tree.map(lambda v: v[self.times % len(v)], exact._replace(learned={}))
        inputs = inputs._replace(
            learned=exact.learned, position=self.times, observed=inputs.observed | True
        )
        self.terms = _quick_jit(self._terms)
        self.ratios: dict[Site, Any] = {}
        draw = _quick_jit(self._spread_values)
        shapes = jax.eval_shape(lambda: evaluate.placeholders(program, inputs, _SLOTS))

        def values(wide: bool) -> Params:
            noise = {name: self.rng.uniform(-1, 1, value.size) for name, value in shapes.items()}
            return draw(noise, wide, inputs)

        path = self.rng.integers(_SLOTS, size=self.length)
        self.views = [(_Point(values(wide), path, inputs), values(wide)) for wide in (True, False)]

    def _spread_values(self, noise: Params, wide: Array, inputs: Inputs) -> Params:
        """Distinct values in each support: near one, or if `wide` on the scale of their prior."""

        def choose(name: str, fn: dist.Distribution) -> Any:
            if fn.support.is_discrete:
                return fn.sample(jax.random.key((noise[name][0] * 1e6).astype(int)))
            transform = biject_to(fn.support)
            shape = transform.inverse_shape(fn.shape())
            free = noise[name][: int(np.prod(shape))].reshape(shape)
            on_scale = transform.inv(evaluate.central_value(name, fn)) + free * _spread(fn)
            return transform(jnp.where(wide & jnp.isfinite(on_scale), on_scale, free))

        trace = Replay(self.program, inputs, jnp.zeros(self.length, int), _SLOTS).trace(choose)
        return evaluate.values_of(self.program.sites, trace)

    def _terms(self, point: _Point, scored: Float[Array, "time responses"]) -> dict[str, Any]:
        """Every site's log density. The model sees `point`'s y, but responses score `scored`."""
        program, sites = self.program, {site.name: site for site in self.program.sites}
        replay = Replay(program, point.inputs, point.path, _SLOTS)
        trace = replay.trace(
            lambda name, _: evaluate.to_model_layout(sites[name], point.params[name])
        )
        by_step = evaluate.log_likelihoods(program, trace, point.inputs._replace(y=scored))
        terms = evaluate.log_priors(program, trace) | dict(
            zip(self.responses, by_step, strict=True)
        )
        if replay.predictors is not None and not program.prior.homogeneous:
            terms[program.path_name] = jnp.asarray(replay.predictors)
        return terms

    def changed(self, **changes: Any) -> dict[str, Any]:
        """Where each term differs from its value at the base point, for the terms that do."""
        terms = self.terms(self.point._replace(**changes), self.point.inputs.y)
        masks = {name: _differs(terms[name], self.base[name]) for name in terms}
        return {name: mask for name, mask in masks.items() if mask.any()}

    def each_view(self) -> Iterator[None]:
        """Rounding can hide a dependence at one scale of parameters, and overflow at another."""
        for view in self.views:
            self.point, self.other = view
            self.base = self.terms(self.point, self.point.inputs.y)
            yield

    def findings(self) -> dict[str, Any]:
        dependents: dict[Site, set[str]] = {site: set() for site in self.program.sites}
        memories = []
        for _ in self.each_view():
            self.check_path()
            self.check_states_are_exchangeable()
            for site, names in dependents.items():
                names.update(self.find_dependents(site))
            memories.append(self.find_memory())
            self.check_length_is_irrelevant()
        sites = tuple(
            site._replace(dependents=tuple(sorted(names))) for site, names in dependents.items()
        )
        for _ in self.each_view():
            for site in sites:
                if site.update == "conjugate":
                    self.check_conjugate(site)
        return {
            "sites": sites,
            "memory": max(memory for memory, _ in memories),
            "chained": any(chained for _, chained in memories),
            "broadcasts": self.broadcasts(),
        }

    def check_path(self) -> None:
        singles = [self.times == t for t in (0, self.length // 2, self.length - 1)]
        for moved in singles + [self.rng.random(self.length) < 0.5 for _ in range(4)]:
            for name, where in self.changed(path=(self.point.path + moved) % _SLOTS).items():
                if name not in self.responses:
                    raise ModelError(
                        f"The prior of {name!r} depends on the hidden path. Only responses may."
                    )
                if (where & ~moved).any():
                    raise ModelError(
                        f"Site {name!r} depends on the state of another step. An emission may use "
                        "only its own step's state; earlier responses come from inhmm.lagged(y)."
                    )

    def check_states_are_exchangeable(self) -> None:
        if self._renumbering_changes(self.point.params) is None:
            return
        for site in self.program.sites:
            value = self.point.params[site.name]
            if not site.per_state and value.ndim:
                flat: Any = np.full_like(value, value.ravel()[0])
                if self._renumbering_changes(self.point.params | {site.name: flat}) is None:
                    raise ModelError(
                        f"Site {site.name!r} is indexed by the hidden path but declared outside "
                        "inhmm.state_plate(). Move it inside, and drop its fixed number of states."
                    )
        raise ModelError(
            f"Site {self._renumbering_changes(self.point.params)!r} depends on how the states are "
            "numbered. Use the hidden path only to index parameters from inhmm.state_plate()."
        )

    def _renumbering_changes(self, params: Params) -> str | None:
        order: Any = np.roll(np.arange(_SLOTS), 1)
        y = self.point.inputs.y
        before = self.terms(self.point._replace(params=params), y)
        renumbered = evaluate.take_slots(self.program, params, order)
        after = self.terms(
            _Point(renumbered, np.argsort(order)[self.point.path], self.point.inputs), y
        )
        before = evaluate.take_slots(self.program, before, order)
        return next((name for name in before if not _close(before[name], after[name])), None)

    def find_dependents(self, site: Site) -> set[str]:
        params = self.point.params
        dependents = self.changed(params=params | {site.name: self.other[site.name]})
        if self.program.path_name in dependents:
            raise ModelError(
                f"The predictors of {self.program.path_name!r} depend on the parameter "
                f"{site.name!r}. They must be computed from x and covariates alone."
            )
        if site.per_state:
            value = np.concatenate([self.other[site.name][:1], params[site.name][1:]])
            own = {state.name: np.arange(_SLOTS) == 0 for state in self.program.state_sites}
            own |= dict.fromkeys(self.responses, self.point.path == 0)
            for name, where in self.changed(params=params | {site.name: value}).items():
                if name not in own or (where & ~own[name]).any():
                    raise ModelError(
                        f"Site {name!r} depends on {site.name!r} of other states than its own. "
                        "There are infinitely many states: tie them together through a shared "
                        "parameter."
                    )
        return set(dependents) - {site.name}

    def _other_responses(self) -> list[np.ndarray]:
        y = self.point.inputs.y
        low, high = y.min(0), np.where(np.ptp(y, axis=0) > 0, y.max(0), y.max(0) + 1)
        return [np.where(y == high, low, high), np.where(y == low, high, low)]

    def _after_changing_y(self, cells: Any, other: np.ndarray) -> dict[str, Any]:
        inputs = self.point.inputs
        changed = self.changed(inputs=inputs._replace(y=np.where(cells, other, inputs.y)))
        for name in set(changed) - set(self.responses):
            if name == self.program.path_name:
                raise ModelError(
                    f"The predictors of {name!r} depend on y. Build them from x alone."
                )
            raise ModelError(
                f"The prior of {name!r} depends on y. Wrap the summary of y that it uses "
                "as inhmm.learned(name, lambda: ...), which fixes it at its training value."
            )
        return changed

    def find_memory(self) -> tuple[int, bool]:
        memory, chained, times = 0, False, self.times[:, None]
        for other in self._other_responses():
            if not self._after_changing_y(True, other):
                continue
            for cut in self.cuts:
                for name, where in self._after_changing_y(times >= cut, other).items():
                    if where[:cut].any():
                        raise ModelError(
                            f"Site {name!r} depends on a later response. Take earlier ones with "
                            "inhmm.lagged(y), and wrap summaries of all of y in inhmm.learned."
                        )
                for where in self._after_changing_y(times < cut, other).values():
                    memory = max(memory, int(self.times[where].max() - cut + 1))
                chained |= self._depends_within_step(cut, other)
            self._check_sequences_are_apart(other)
        return memory, chained

    def _depends_within_step(self, step: int, other: np.ndarray) -> bool:
        found = False
        for rank, response in enumerate(self.program.responses):
            cells = (self.times == step)[:, None] & np.isin(
                np.arange(other.shape[1]), response.columns
            )
            for name, where in self._after_changing_y(cells, other).items():
                if where[step] and self.responses.index(name) <= rank:
                    raise ModelError(
                        f"Site {name!r} depends on its own value, or on a later response of the "
                        "same step. It may use only the responses that are sampled before it."
                    )
                found |= bool(where[step])
        return found

    def _check_sequences_are_apart(self, other: np.ndarray) -> None:
        if (self.exact.position[1:] > 0).all():
            return
        cut = self.length // 2
        inputs = self.point.inputs._replace(
            position=np.where(self.times < cut, self.times, self.times - cut)
        )
        moved = inputs._replace(y=np.where(self.times[:, None] < cut, other, inputs.y))
        before, after = (
            self.terms(self.point._replace(inputs=i), inputs.y) for i in (inputs, moved)
        )
        for name in self.responses:
            if _differs(before[name], after[name])[cut:].any():
                raise ModelError(
                    f"Site {name!r} depends on the responses of another sequence. Take earlier "
                    "responses with inhmm.lagged(y), which restarts with each sequence."
                )

    def check_length_is_irrelevant(self) -> None:
        """Padding and forecasting append rows, which must leave earlier rows as they were."""
        length, inputs = len(self.exact.y), self.point.inputs
        short = jax.tree.map(lambda v: v[:length], inputs._replace(learned={}))._replace(
            learned=inputs.learned
        )
        terms = self.terms(_Point(self.point.params, self.point.path[:length], short), short.y)
        for name, value in terms.items():
            by_step = name in self.responses or name == self.program.path_name
            if not _close(value, self.base[name][:length] if by_step else self.base[name]):
                raise ModelError(
                    f"Site {name!r} changes when rows are appended to the series, so a forecast "
                    "would change the past. Wrap each summary of the data, such as its mean or "
                    "its length, as inhmm.learned(name, lambda: ...), or use inhmm.standardize."
                )

    def check_conjugate(self, site: Site) -> None:
        params, path, inputs = self.point
        ratio = functools.partial(conjugacy.log_conditional_ratio, self.program, site)
        ratio = self.ratios.setdefault(site, _quick_jit(ratio))
        occupied: Any = np.ones(_SLOTS, bool)
        bounded = site.family in ("Beta", "Dirichlet")
        values = [
            self.other[site.name] * factor for factor in ((1,) if bounded else (1, 1e-3, 1e3))
        ]
        try:
            if site.slot_axis not in (None, 0):
                raise ModelError(
                    "it has a plate to the left of the states; use .to_event() for vectors"
                )
            for value in values:
                claimed = ratio(conjugacy.Given(params, path, occupied, inputs), value)
                terms = self.terms(
                    self.point._replace(params=params | {site.name: value}), inputs.y
                )
                names = (site.name, *site.dependents)
                actual = sum((terms[name] - self.base[name]).sum() for name in names)
                size = sum(
                    np.abs(terms[name]).sum() + np.abs(self.base[name]).sum() for name in names
                )
                if np.isfinite(size) and not abs(claimed - actual) <= _ROUNDING * size:
                    raise ModelError(f"{list(site.dependents)} do not use it in the conjugate way")
        except (ValueError, TypeError) as error:
            raise ModelError(
                f"Site {site.name!r} is declared conjugate, but {error}. "
                "Declare it with numpyro.sample, and a gradient-based move will draw it."
            ) from error

    def broadcasts(self) -> bool:
        """Whether a path of length 1 will do for a constant path, which saves work."""
        program = dataclasses.replace(self.program, broadcasts=True)
        params, _, inputs = self.point
        try:
            by_slot = _quick_jit(functools.partial(evaluate.log_likelihood_by_slot, program))
            short = by_slot(params, inputs, np.arange(_SLOTS))
        except (TypeError, ValueError, IndexError):
            return False
        return _close(
            short[self.point.path, self.times], sum(self.base[name] for name in self.responses)
        )
