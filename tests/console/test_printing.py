"""Printing from a cost while the display is live."""

import contextlib
import io
import re
import sys

import pytest
from rich.console import Console

from tests.helpers import bowl, solve


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def shown(monkeypatch):
    """Runs a cost that does this, and returns the text on the terminal."""

    def call(action, app_is_live=False):
        terminal = Terminal()
        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setattr(sys, "stdout", terminal)
        monkeypatch.setattr(sys, "stderr", terminal)
        console = Console(file=terminal, width=80, height=24)
        with console.status("busy") if app_is_live else contextlib.nullcontext():
            result = solve(lambda x: action() or bowl(x), [2], max_evaluations=1, progress=console)
        assert (result.failed, sys.stdout, sys.stderr) == (0, terminal, terminal)
        return re.sub(r"\x1b\[[\d;?]*[A-Za-z]", "", terminal.getvalue())

    return call


@pytest.mark.parametrize(
    "text", ["width [mm] in the [red] zone", "reading [/data/mesh]", ":smile: \\[1]", "long " * 40]
)
@pytest.mark.parametrize("how", [{}, {"end": ""}, {"end": "", "flush": True}, {"end": "\r\n"}])
def test_printed_text_stays_as_it_is(shown, text, how):
    assert text.strip() in shown(lambda: print(text, **how))


@pytest.mark.parametrize("app_is_live", [False, True])
def test_so_does_standard_error_also_within_an_apps_display(shown, app_is_live):
    assert "[/data]" in shown(lambda: print("[/data]", end="", file=sys.stderr, flush=True), app_is_live)


def test_a_stream_that_was_kept_works_after_the_run(shown):
    kept = []
    shown(lambda: kept.append(sys.stderr))
    assert kept[0].write("later") == 5
    assert sys.stderr.getvalue().endswith("later")
