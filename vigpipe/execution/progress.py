"""How far a run has come: counted in its batches, and told as timed lines."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, replace
from datetime import timedelta
from threading import Event, Lock, Thread
from typing import TypeAlias, TypeVar

from vigpipe.runtime.cancellation import check_for_stop

T = TypeVar("T")
Progress: TypeAlias = Callable[[str, int, int], None]
"""Told a stage's name, how much of it is done, and how much there is."""

LEAST_SECONDS_A_LINE, MOST_SECONDS_A_LINE = 5.0, 60.0

on_step: ContextVar[Callable[[], None]] = ContextVar("on_step", default=lambda: None)
"""Set by the executor, for a batch that runs in its own process."""


def in_steps(batch: Iterable[T]) -> Iterator[T]:
    """A batch's members. The run may stop before each, and counts each as it ends."""
    for member in batch:
        check_for_stop()
        yield member
        on_step.get()()


@dataclass(frozen=True)
class StageProgress:
    name: str
    done: int
    total: int
    began: float
    updated: float
    """Both are seconds on the monotonic clock."""

    @property
    def is_done(self) -> bool:
        return self.done >= self.total

    def line(self, now: float) -> str:
        """
        >>> StageProgress("write", 300, 1200, began=0, updated=19).line(now=20)
        'write: 300 of 1,200 (25%) after 0:00:20, about 0:01:00 left'
        """
        if self.is_done:
            return f"{self.name}: {self.total:,} done in {_clock(self.updated - self.began)}"
        spent = now - self.began
        count = f"{self.done:,} of {self.total:,} ({100 * self.done // self.total}%)"
        line = f"{self.name}: {count} after {_clock(spent)}"
        if self.done:
            line += f", about {_clock(spent * (self.total - self.done) / self.done)} left"
        return line


class Tracker:
    """A `Progress` that remembers, so that another thread can report at its own pace."""

    def __init__(self) -> None:
        self._stages: dict[str, StageProgress] = {}
        self._ends_told: set[str] = set()
        self._turn = Lock()
        self._began = self._last_told = time.monotonic()

    def __call__(self, name: str, done: int, total: int) -> None:
        now = time.monotonic()
        with self._turn:
            stage = self._stages.get(name) or StageProgress(name, done, total, now, now)
            if total != stage.total:  # it comes again for each set of overrides
                self._ends_told.discard(name)
                stage = replace(stage, began=stage.began + now - stage.updated)
            self._stages[name] = replace(stage, done=done, total=total, updated=now)

    def stages(self) -> list[StageProgress]:
        with self._turn:
            return list(self._stages.values())

    def due_lines(self, now: float) -> list[str]:
        """Nothing in a short run. The lines of a long one thin out as it goes."""
        pause = min(max((now - self._began) / 10, LEAST_SECONDS_A_LINE), MOST_SECONDS_A_LINE)
        if now - self._last_told < pause:
            return []
        self._last_told = now
        return self._untold_lines(now) or [f"running for {_clock(now - self._began)}"]

    def last_lines(self) -> list[str]:
        """The ends of the stages, if the run was long enough to be told of."""
        return self._untold_lines(time.monotonic()) if self._last_told > self._began else []

    def _untold_lines(self, now: float) -> list[str]:
        stages = [stage for stage in self.stages() if stage.name not in self._ends_told]
        self._ends_told.update(stage.name for stage in stages if stage.is_done)
        return [stage.line(now) for stage in stages]


@contextmanager
def repeating(seconds: float, action: Callable[[], None]) -> Iterator[None]:
    """Call `action` in another thread every so many seconds, until the block ends."""
    ended = Event()

    def repeat() -> None:
        while not ended.wait(seconds):
            action()

    thread = Thread(target=copy_context().run, args=(repeat,), daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join(seconds)  # no longer, since the action may wait on a server that is gone


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
