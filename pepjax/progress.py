"""The progress bar of a search."""

import time
from typing import Any

_QUIET_SECONDS = 3.0


class ProgressBar:
    """Shows the time left on standard error: always, never, or (None) once a run proves long."""

    def __init__(self, show: bool | None) -> None:
        self._show = show
        self._first_report: float | None = None
        self._bar: Any = None

    def __call__(self, done: int, total: int, unit: str) -> None:
        if self._bar is not None:
            self._bar.unit = f" {unit}"
            self._bar.total = total
            self._bar.update(done - self._bar.n)
        elif self._show or (self._show is None and self._is_long(done, total)):
            from tqdm.auto import tqdm

            self._bar = tqdm(total=total, initial=done, unit=f" {unit}", unit_scale=True)

    def _is_long(self, done: int, total: int) -> bool:
        # The clock starts at the first report, since the time before it is compilation.
        self._first_report = self._first_report or time.monotonic()
        return done < total and time.monotonic() - self._first_report > _QUIET_SECONDS

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
