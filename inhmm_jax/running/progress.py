"""Saying what a fit is doing, with tqdm."""

import sys
import threading
import warnings
from typing import Literal, Self

from inhmm_jax.compilation import cache

Stage = Literal["starting", "compiling", "warm-up", "sampling", "growing", "sampling longer"]
_SECONDS_ON_SCREEN, _SECONDS_IN_A_LOG = 0.2, 30.0  # between two updates within a stage


class Progress:
    """The count of sweeps, and the stage.

    Used in a `with`, it draws from a thread of its own, since the caller's may be waiting.
    """

    def __init__(self, total: int, *, shown: bool) -> None:
        self.total, self.done, self._has_grown = total, 0, False
        self._stage: Stage = "starting"
        self._shown, self._is_over = shown and sys.stderr is not None, threading.Event()
        self._drawer = threading.Thread(target=self._draw, name="inhmm-progress", daemon=True)

    def __enter__(self) -> Self:
        if self._shown:
            with warnings.catch_warnings(action="ignore"):  # that a notebook lacks ipywidgets
                from tqdm.auto import tqdm
            is_watched = sys.stderr.isatty() or "ipykernel" in sys.modules
            self._bar = tqdm(
                desc=self._stage,
                total=self.total,
                unit=" sweeps",
                unit_scale=True,
                miniters=0,
                mininterval=_SECONDS_ON_SCREEN if is_watched else _SECONDS_IN_A_LOG,
            )
            self._drawer.start()
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if self._shown:
            self._is_over.set()
            self._drawer.join()
            self._show("stopped" if error else "done")
            self._bar.close()

    def update(self, sweeps: int) -> None:
        self.done += sweeps

    def enter(self, stage: Stage, *, has_grown: bool = False) -> None:
        """With `has_grown`, what is compiled next is for a chain that needs more room."""
        self._stage, self._has_grown = stage, has_grown

    def _draw(self) -> None:
        while not self._is_over.wait(_SECONDS_ON_SCREEN):
            waiting = "growing" if self._has_grown else "compiling"
            self._show(waiting if cache.is_compiling() else self._stage)

    def _show(self, stage: str) -> None:
        self._bar.total = self.total
        self._bar.update(self.done - self._bar.n)
        if stage != self._bar.desc:
            self._bar.set_description_str(stage)
