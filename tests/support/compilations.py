"""Watching what JAX compiles."""

import contextlib

import jax


@contextlib.contextmanager
def compilations():
    """Yields a list that gains the name of each program that is compiled.

    One that is read from disk counts too, since it would be compiled had no other test done so.
    """
    seen = []

    def on_duration(event, _seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(on_duration)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(on_duration)
