"""The time left is shown only where it can be known."""

import math
import random

import pytest
import trio
from trio.testing import MockClock

import agps
from agps.console.dashboard import dashboard
from agps.console.view import RunView
from tests.helpers import Events, bowl, simulate, solve


async def slow(x, seed=0):
    """Its time scatters, and doubles across the box."""
    luck = random.Random(f"{x}{seed}")
    await trio.sleep(60 * 2 ** x[0] * math.exp(luck.gauss(0, 0.5)))
    return x @ x + (luck.random() if seed else 0)


def view_at_half_time(events):
    view = RunView()
    for event in events:
        if event.time < events[-1].time / 2:
            view.update(event)
    return view


@pytest.mark.parametrize("workers", [1, 4, 16])
@pytest.mark.parametrize("kind", ["grid", "sample", "replications"])
def test_the_range_holds_the_truth(kind, workers):
    options = {"bounds": [(0, 1)] * 2, "workers": workers, "callback": (events := Events())}
    if kind == "replications":
        simulate(slow, [0.5, 0.5], replications=agps.Replications(), max_evaluations=200, **options)
    else:
        options[kind] = 144 if kind == "sample" else {"x0": 12, "x1": 12}
        trio.run(lambda: agps.sweep(slow, [0.5, 0.5], **options), clock=MockClock(autojump_threshold=0))
    view = view_at_half_time(events)
    least, most = view.time_left
    assert least <= events[-1].time - view.time <= most <= 4 * least
    assert dashboard(view, 0, 120, 30, False)[0].plain.endswith(" left")


def test_a_search_that_ends_by_itself_shows_none():
    simulate(slow, [0.5, 0.5], method="coordinate", max_evaluations=10_000, callback=(events := Events()))
    assert view_at_half_time(events).spent > 20
    assert view_at_half_time(events).time_left is None


def test_the_bar_of_a_run_without_a_precision_follows_its_accuracy():
    view, shares = RunView(), []
    solve(bowl, [4, 4], accuracy=0.01, callback=lambda event: view.update(event) or shares.append(view.progress))
    assert shares[0] < 0.5 < shares[-2] < shares[-1] == 1
