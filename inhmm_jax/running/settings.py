"""How long to sample, and with what."""

import dataclasses
from typing import Any

from inhmm_jax.data.arguments import whole_number
from inhmm_jax.sweep.transition_half import Sampler

NUM_WARMUP = 1000
NUM_SAMPLES = 1000
THINNING = 8
_FIRST_THINNING = 2  # of a run that may stop early
_LONGER = 3  # how much longer a second run is


@dataclasses.dataclass(frozen=True)
class Settings:
    num_warmup: int = NUM_WARMUP
    num_samples: int = NUM_SAMPLES
    num_chains: int = 4
    thinning: int = THINNING
    sampler: Sampler = "default"
    seed: int = 0
    path_thinning: int | None = 1
    may_run_longer: bool = False  # if the chains disagree at the end
    may_stop_early: bool = False  # if they agree well at a lower thinning

    def __post_init__(self) -> None:
        minimums = {"num_warmup": 0, "num_samples": 1, "num_chains": 1, "thinning": 1, "seed": 0}
        for name, minimum in (
            minimums | ({} if self.path_thinning is None else {"path_thinning": 1})
        ).items():
            object.__setattr__(self, name, whole_number(name, getattr(self, name), minimum))
        check_sampler(self.sampler)
        if self.num_sweeps >= 2**31:
            raise ValueError("A chain can run at most 2**31 sweeps. Lower num_samples or thinning.")

    def first_stage(self) -> "Settings":
        return dataclasses.replace(self, thinning=_FIRST_THINNING) if self.may_stop_early else self

    def fixed_by_checkpoint(self) -> dict[str, object]:
        """Stopping early changes no sweep, so a checkpoint serves with or without it."""
        return {name: value for name, value in vars(self).items() if name != "may_stop_early"}

    def as_recorded_in(self, job: dict[str, Any]) -> "Settings":
        """In format 1, a run with no `thinning` could go on, whatever else was set."""
        may_run_longer = self.may_run_longer or job.get("may_run_longer", False)
        return dataclasses.replace(self, may_run_longer=may_run_longer)

    def longer(self) -> "Settings":
        """A second, longer run, for which all of this one is warm-up."""
        return dataclasses.replace(
            self,
            num_warmup=self.num_sweeps,
            thinning=_LONGER * self.thinning,
            may_run_longer=False,
            may_stop_early=False,
        )

    @property
    def num_sweeps(self) -> int:
        return self.num_warmup + self.num_samples * self.thinning

    @property
    def first_sweeps(self) -> int:
        """Of a chain, before it is known whether the run goes on."""
        return self.first_stage().num_sweeps


def settings_of(
    num_warmup: int | None,
    num_samples: int | None,
    num_chains: int,
    thinning: int | None,
    sampler: Sampler,
    seed: int,
    path_thinning: int | None,
) -> Settings:
    """From the arguments of `fit`. The length of the run is open if none of them sets it."""
    is_open = sampler == "default" and all(n is None for n in (num_warmup, num_samples, thinning))
    return Settings(
        NUM_WARMUP if num_warmup is None else num_warmup,
        NUM_SAMPLES if num_samples is None else num_samples,
        num_chains,
        THINNING if thinning is None else thinning,
        sampler,
        seed,
        path_thinning,
        may_run_longer=is_open,
        may_stop_early=is_open and path_thinning in (1, None) and num_chains != 1,
    )


def check_sampler(sampler: object) -> None:
    if sampler not in ("default", "paper"):
        raise ValueError(f"sampler must be 'default' or 'paper', but it is {sampler!r}.")


def check_gibbs(gibbs_fn: object, gibbs_sites: object) -> None:
    if (gibbs_fn is None) != (not gibbs_sites) or isinstance(gibbs_sites, str):
        raise ValueError(
            "Pass gibbs_fn together with gibbs_sites, a list of the sites that it draws."
        )
