"""The chains of one or more series, run to their end on the chosen hardware, with checkpoints."""

import concurrent.futures
import functools
import time
import weakref
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from inhmm_jax.compilation import cache
from inhmm_jax.data import notices
from inhmm_jax.program.reading import Problem
from inhmm_jax.program.unit_check import scale_notices
from inhmm_jax.results import derived
from inhmm_jax.results import draws as kept
from inhmm_jax.results.diagnostics import quantities_of
from inhmm_jax.results.identity import identify
from inhmm_jax.results.store import Fit, FitParts, build_fit, import_libraries
from inhmm_jax.running import checkpoint, memory, stages
from inhmm_jax.running.faults import refuse_frozen_sites
from inhmm_jax.running.hardware import Hardware
from inhmm_jax.running.host_chain import Chain
from inhmm_jax.running.progress import Progress, Stage
from inhmm_jax.running.resuming import log_densities
from inhmm_jax.running.runner import run_chains
from inhmm_jax.running.settings import Settings
from inhmm_jax.sweep.chain_state import Capacity

_SECONDS_BETWEEN_SAVES = 2.0
_RUNNING_OVER_SAVING = 20


class Job:
    """The chains of one series. `stream` sets it apart from other series with the same seed.

    Chains that are not fresh go on from a fit, and the caller gives them their states.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        stream: tuple[int, ...] = (),
        path: Path | None = None,
        *,
        is_fresh: bool = True,
    ) -> None:
        if problem.data.known is not None and settings.sampler == "paper":
            raise ValueError(
                "The paper's sampler could never move a known state to another stick. Use the "
                "default."
            )
        if path is not None and path.exists():
            problem = checkpoint.as_recorded(path, problem)
            settings = settings.as_recorded_in(checkpoint.read_header(path)["job"])
        self.problem, self.requested, self.path = problem, settings, path
        derived.warn_of_sites_left_out(problem.program, settings.path_thinning)
        self.is_fresh, self.first = is_fresh, settings.first_stage() if is_fresh else settings
        self.chains = [
            Chain(problem, self.first, (settings.seed, n, *stream))
            for n in range(settings.num_chains)
        ]
        if path is not None and path.exists():
            checkpoint.restore(path, self.chains, settings)
        self._saved_at, self._has_warned = (self.sweeps, False), False

    @functools.cached_property
    def notices(self) -> list[str]:
        return scale_notices(self.problem)

    @property
    def settings(self) -> Settings:
        return self.chains[0].settings

    @property
    def total_sweeps(self) -> int:
        return len(self.chains) * self.settings.num_sweeps

    @property
    def is_done(self) -> bool:
        return all(chain.is_done for chain in self.chains)

    @property
    def footprint(self) -> memory.Footprint:
        """With the usual number of states, or with as many as the draws have shown."""
        usual = memory.Footprint(self.problem, self.problem.data, self.requested)
        seen = [part.draws for chain in self.chains for part in chain.parts]
        sizes = [usual.occupied, *((d.label.shape[1], d.sticks.mean.shape[1]) for d in seen)]
        return usual._replace(
            occupied=Capacity(*np.max(sizes, 0).tolist()),
            compiled_bytes=max(chain.compiled_bytes for chain in self.chains),
        )

    def keep_within(self, available: int, chains_at_once: int) -> None:
        """Raises now; or later stops the chains, if their code or their states need too much."""
        self.footprint.require(chains_at_once, available)
        job = weakref.proxy(self)  # or a batch would hold its finished chains until a collection
        for chain in self.chains:
            chain.check_memory = lambda: job.footprint.require(chains_at_once, available)

    def run_longer_if_needed(self) -> bool:
        now = self.settings
        if self.error is not None or not now.may_run_longer:
            return False
        series = quantities_of(self.problem.program, self._draws().draws, self.problem.log_jacobian)
        then = stages.next_stage(now, series, self.problem.data.y.size, is_fresh=self.is_fresh)
        if then is None:
            return False
        for chain in self.chains:
            chain.settings, chain.parts = then, stages.still_kept(kept.join(chain.parts), now, then)
        return True

    def _draws(self) -> kept.Kept:
        return kept.stack([kept.join(chain.parts) for chain in self.chains])

    @property
    def sweeps(self) -> int:
        return sum(chain.sweep for chain in self.chains)

    @property
    def latest_sweeps(self) -> int:
        return sum(chain.latest_sweep for chain in self.chains)

    @property
    def error(self) -> Exception | None:
        return next((chain.error for chain in self.chains if chain.error is not None), None)

    def check_checkpoint(self) -> None:
        """Raises before any sampling, if the progress could not be kept."""
        if self.path is not None and not self.is_done:
            checkpoint.save(self.path, self.chains, self.requested)

    def save(self) -> None:
        """A failure costs the checkpoint its latest sweeps, and the fit nothing."""
        if self.path is None or (now := (self.sweeps, self.error is not None)) == self._saved_at:
            return
        try:
            checkpoint.save(self.path, self.chains, self.requested)
            self._saved_at = now
        except OSError as error:
            if not self._has_warned:
                self._has_warned = True
                notices.warn(f"The fit goes on, but its checkpoint is out of date. {error}")

    def result(self) -> Fit:
        if self.error is not None:
            raise self.error
        problem, states = self.problem, [chain.state for chain in self.chains]
        draws = self._draws()
        try:
            refuse_frozen_sites(problem.program, draws.draws, self.settings)
        except FloatingPointError as error:  # so that the checkpoint makes way for a mended series
            self.chains[0].error = error
            self.save()
            raise
        flat = jax.tree.map(np.concatenate, draws.draws)
        sites = derived.stored_sites(problem.program, self.settings.path_thinning)
        finished = FitParts(
            draws,
            derived.derive(problem, sites, flat),
            [state.tuning for state in states],
            [log_densities(problem, state) for state in states],
            identify(problem, states[0].params, states[0].hidden.path),
            self.notices,
            sorted(frozenset().union(*(chain.backends for chain in self.chains))),
        )
        return build_fit(problem, finished, vars(self.settings))


def run_jobs(jobs: Sequence[Job], hardware: Hardware, bar: Progress) -> None:
    """Run every job to its end or its error. `bar` expects the sweeps of their first stages."""
    reported, next_save = 0, time.monotonic() + _SECONDS_BETWEEN_SAVES
    expected = sum(len(job.chains) * job.first.num_sweeps for job in jobs)
    importer, importing, grown = concurrent.futures.ThreadPoolExecutor(1), None, set[Chain]()

    def on_progress() -> None:
        nonlocal expected, reported, next_save, importing, grown
        for job in jobs:
            has_failed = job.error is not None
            for chain in job.chains:
                chain.is_abandoned = has_failed
        total = sum(job.total_sweeps for job in jobs)
        done = sum(job.total_sweeps if job.error else job.latest_sweeps for job in jobs)
        bar.total += total - expected
        bar.update(done - reported)
        expected, reported = total, done
        running = [chain for job in jobs for chain in job.chains if not chain.is_done]
        before, grown = grown, {chain for chain in running if chain.has_grown}
        bar.enter("growing" if grown - before else _stage(jobs), has_grown=bool(grown))
        # Not while a program is traced: that imports too, and two imports can wait for each other.
        has_started = any(chain.state is not None for chain in running)
        if importing is None and has_started and not cache.is_tracing():
            importing = importer.submit(import_libraries)
        if (began := time.monotonic()) > next_save:
            for job in jobs:
                job.save()
            next_save = began + max(
                _SECONDS_BETWEEN_SAVES, _RUNNING_OVER_SAVING * (time.monotonic() - began)
            )

    try:
        while chains := [
            chain for job in jobs for chain in job.chains if not chain.is_done
        ] or _longer(jobs):
            run_chains(chains, hardware, on_progress)
            on_progress()
            if importing is not None:
                importing.result()
    finally:
        importer.shutdown(wait=False)
        for job in jobs:
            job.save()


def _stage(jobs: Sequence[Job]) -> Stage:
    """Chains share the cores, so it is the stage of the one that is furthest on."""
    chains = [chain for job in jobs for chain in job.chains]
    if any(job.settings.num_sweeps > job.first.num_sweeps for job in jobs):
        return "sampling longer"
    if any(chain.latest_sweep > chain.settings.num_warmup for chain in chains):
        return "sampling"
    return "warm-up" if any(chain.latest_sweep for chain in chains) else "starting"


def _longer(jobs: Sequence[Job]) -> list[Chain]:
    chains = []
    for job in jobs:
        try:
            chains += job.chains * job.run_longer_if_needed()
        except Exception as error:  # which ends this job, and no other
            job.chains[0].error = error
    return chains
