"""A run of `BeamGibbs` under NumPyro's `MCMC`, as a fit."""

import jax
import numpy as np
from numpyro.infer import MCMC

from inhmm_jax.fitting.beam_gibbs import BeamGibbs
from inhmm_jax.results import draws as kept
from inhmm_jax.results.store import Fit
from inhmm_jax.running.jobs import Job
from inhmm_jax.running.settings import Settings


def from_numpyro(mcmc: MCMC) -> Fit:
    """What `fit` would return for these draws: states are matched, and every function takes it.

    Args:
        mcmc: a `numpyro.infer.MCMC` that has run a `BeamGibbs` kernel.

    Returns:
        An `arviz.InferenceData`, or under ArviZ 1.x an `xarray.DataTree`.

    Example:
        >>> mcmc = numpyro.infer.MCMC(inhmm.BeamGibbs(model), num_warmup=20, num_samples=20)
        >>> mcmc.run(jax.random.key(0), x, y)
        >>> table = inhmm.states(inhmm.from_numpyro(mcmc)).table
    """
    if not isinstance(kernel := getattr(mcmc, "sampler", None), BeamGibbs):
        raise TypeError("Pass a numpyro.infer.MCMC whose kernel is inhmm.BeamGibbs.")
    if mcmc.last_state is None or "draw" not in (fields := mcmc.get_extra_fields(True)):
        raise ValueError("The MCMC has no draws yet. Call mcmc.run first.")
    (fields, last), problem = jax.device_get((fields, mcmc.last_state.chain)), kernel.problem
    draws, (chains, count) = fields["draw"], fields["log_path"].shape
    if (depth := draws.label.max(2) + 1).max() > draws.sticks.mean.shape[2]:
        raise ValueError(f"A draw has {depth.max()} sticks, more than were kept. Use inhmm.fit.")
    stats = {name: fields[name] for name in ("log_path", "log_emission", "diverging")}
    stats["log_emission"] = stats["log_emission"] + problem.log_jacobian
    settings = Settings(mcmc.num_warmup, count, chains, mcmc.thinning, kernel.sampler)
    job = Job(problem, settings)
    for number, chain in enumerate(job.chains):
        own = jax.tree.map(lambda leaf, n=number: leaf[n], draws._replace(stats=stats))
        in_use = np.arange(own.sticks.mean.shape[1]) < depth[number, :, None]
        own = own._replace(sticks=jax.tree.map(lambda field, used=in_use: field[used], own.sticks))
        chain.parts = [kept.keep(own, np.arange(count), problem, 1)]
        chain.state = jax.tree.map(lambda leaf, n=number: leaf[n], last) if chains > 1 else last
        chain.backends = frozenset([kernel.backend])
    return job.result()
