import os
import signal
import threading
import time

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import inhmm_jax as inhmm
from inhmm_jax.data.observations import read_observations
from inhmm_jax.running import cluster as dispatch
from inhmm_jax.running.chunks import NamedSeries, Recipe
from inhmm_jax.running.hardware import Hardware
from inhmm_jax.running.progress import Progress
from inhmm_jax.running.settings import Settings
from tests.support.seven_points import X, Y

distributed = pytest.importorskip("distributed")


def test_a_series_is_not_blamed_for_a_death_that_it_only_waited_behind(monkeypatch):
    def stand_in(_recipe, chunk, _x64):  # so that the worker need not import JAX
        names = [one.name for one in chunk]

        def task():
            time.sleep(0.3)  # until the others have been assigned to this worker
            return os._exit(1) if "fatal" in names else dict.fromkeys(names, "fitted")

        return task

    monkeypatch.setattr(dispatch, "_FitChunk", stand_in)
    series = [NamedSeries(name, read_observations(X, Y)) for name in ("fatal", "a", "b")]
    recipe = Recipe(None, Settings(), Hardware(), None, (), False, None)
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": None}
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=1, scheduler_kwargs={"allowed_failures": 0}, **options
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        results = dispatch.fit_on_cluster(client, recipe, series, Progress(0, shown=False))
    assert isinstance(results.pop("fatal").error, distributed.KilledWorker)
    assert results == {"a": "fitted", "b": "fitted"}


@pytest.mark.slow
def test_every_result_arrives_although_a_worker_is_ended():
    def model(x, y=None):  # defined here, so that it has to travel by value
        z = inhmm.hidden_states("z", x, inhmm.StickPrior.paper())
        with inhmm.state_plate():
            mean = inhmm.conjugate("mean", dist.Normal(0.0, 2.0))
        numpyro.sample("y", dist.Normal(mean[z], 0.5), obs=y)

    xs, ys = [X] * 8 + [0 * X], [Y + shift / 10 for shift in range(9)]
    run = {"num_warmup": 2000, "num_samples": 20, "num_chains": 2, "progress_bar": False}
    with pytest.warns(inhmm.BatchWarning):
        local = inhmm.fit_batch(model, xs, ys, **run)
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": None}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        processes, ended = client.run(os.getpid), []

        def end_a_busy_worker():
            for _ in range(2400):
                if busy := [address for address, tasks in client.processing().items() if tasks]:
                    time.sleep(1)
                    os.kill(processes[busy[0]], signal.SIGKILL)
                    ended.append(time.monotonic())
                    return
                time.sleep(0.05)

        watcher = threading.Thread(target=end_a_busy_worker)
        watcher.start()
        with pytest.warns(inhmm.BatchWarning, match="(?s)1 of 9.*constant"):
            remote = inhmm.fit_batch(model, xs, ys, client=client, **run)
        assert ended
        watcher.join()
    for here, there in zip(local[:8], remote[:8], strict=True):
        np.testing.assert_array_equal(here["slots"]["mean"], there["slots"]["mean"])
