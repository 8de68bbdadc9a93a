"""Watching what JAX compiles."""

import contextlib

import jax


@contextlib.contextmanager
def compilations():
    """Yields a list that gains an entry for each program compiled or read from the disk cache."""
    seen = []

    def listen(event, _seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
