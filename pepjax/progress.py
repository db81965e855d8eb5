"""The progress bar of a search."""

import threading
from typing import Any

_QUIET_SECONDS = 2.5
"""With the import of the bar, it then shows within three seconds."""
_TICK_SECONDS = 1.0


class ProgressBar:
    """Shows the time left on standard error: always, never, or (None) once a run proves long.

    Some phases report nothing, such as a compilation. So a thread waits for the time to show it,
    and then keeps its clock going, until `close`.
    """

    def __init__(self, show: bool | None) -> None:
        self._show = show
        self._report: tuple[int, int | None, str] = 0, None, "steps"
        self._bar: Any = None
        self._lock = threading.Lock()
        self._is_closed = threading.Event()
        self._clock = threading.Thread(target=self._tick, name="pepjax progress", daemon=True)
        if show is None or show:
            self._clock.start()

    def __call__(self, done: int, total: int, unit: str) -> None:
        self._report = done, total, unit
        if self._show or self._bar is not None:
            self._draw()

    def close(self) -> None:
        self._is_closed.set()
        if self._clock.is_alive():
            self._clock.join()
        if self._bar is not None:
            self._bar.close()

    def _tick(self) -> None:
        wait = _QUIET_SECONDS
        while not self._is_closed.wait(wait):
            if not self._draw():
                self._bar.refresh()
            wait = _TICK_SECONDS

    def _draw(self) -> bool:
        """Tells whether the screen changed."""
        with self._lock:
            done, total, unit = self._report
            if self._bar is None:
                from tqdm.auto import tqdm

                self._bar = tqdm(total=total, initial=done, unit=f" {unit}", unit_scale=True)
            self._bar.unit = f" {unit}"
            self._bar.total = total
            return bool(self._bar.update(done - self._bar.n))
