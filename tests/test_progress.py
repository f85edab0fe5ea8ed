import sys
import time

import pytest

from coinfect_jax.support.progress import Progress


def test_without_a_delay_the_first_and_last_steps_are_printed(capsys):
    with Progress("Fitting", 3, True) as bar:
        for _ in range(3):
            bar.advance()
    assert capsys.readouterr().err == "Fitting: 1 of 3\nFitting: 3 of 3\n"


@pytest.mark.parametrize("terminal", [False, True])
def test_a_job_that_ends_before_the_delay_is_silent(capsys, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    with Progress("Fitting", 1, True, delay=60) as bar:
        bar.note("nearly")
        bar.advance()
    assert capsys.readouterr().err == ""


def test_after_the_delay_it_appears_though_no_step_has_ended(capsys):
    printed, deadline = "", time.monotonic() + 30
    with Progress("Fitting", 2, True, delay=0.01):
        while not printed.endswith("\n") and time.monotonic() < deadline:
            time.sleep(0.05)
            printed += capsys.readouterr().err
    assert printed == "Fitting: 0 of 2\n"


def test_a_delay_does_not_reveal_hidden_progress(capsys):
    with Progress("Fitting", 1, False, delay=0.01) as bar:
        time.sleep(0.1)
        bar.advance()
    assert capsys.readouterr().err == ""
