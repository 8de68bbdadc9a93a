import contextlib
import signal

import pytest


@contextlib.contextmanager
def full_disk(room=2000):
    """No file of this process can grow beyond so many bytes."""
    resource = pytest.importorskip("resource", reason="needs the limits of a Unix process")
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.getsignal(signal.SIGXFSZ)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
