"""The progress bar shows once a run proves long, even if nothing has reported to it."""

import io
import threading

import pytest

from pepjax import progress


class Stderr(io.StringIO):
    def __init__(self):
        super().__init__()
        self.is_written = threading.Event()

    def write(self, text):
        self.is_written.set()
        return super().write(text)


def test_a_phase_that_reports_nothing_has_a_bar(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.0)
    stderr = Stderr()
    monkeypatch.setattr("sys.stderr", stderr)
    bar = progress.ProgressBar(None)
    assert stderr.is_written.wait(60)
    bar(3, 10, "models")
    bar.close()
    assert "models" in stderr.getvalue()


@pytest.mark.parametrize(("show", "quiet"), [(None, 1e4), (False, 0.0)])
def test_a_short_or_silent_run_leaves_nothing(show, quiet, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", quiet)
    bar = progress.ProgressBar(show)
    bar(3, 10, "models")
    bar.close()
    assert not capsys.readouterr().err
    assert "pepjax progress" not in [each.name for each in threading.enumerate()]
