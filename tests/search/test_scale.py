"""Hundreds of workers or variables must not multiply the fits. The `scale` benchmark has the times."""

import numpy as np
import pytest
import trio

from agps.search.model.neighbourhood import Neighbourhood
from tests.helpers import Events, simulate, solve


@pytest.fixture
def fits(monkeypatch):
    """Every fit, and every other use of dense algebra in n, begins with a neighbourhood."""
    made, make = [], Neighbourhood.__init__
    monkeypatch.setattr(Neighbourhood, "__init__", lambda *arguments: made.append(make(*arguments)))
    return made


@pytest.mark.parametrize("workers", [300, 1000])
def test_hundreds_of_workers_on_three_variables(workers, fits):
    async def cost(x):
        await trio.sleep(1)
        return (x[0] - 1) ** 2 + 3 * (x[1] + 0.5) ** 2 + 0.3 * (x[0] * x[1]) ** 2 + (x[2] - x[0]) ** 2

    def run(workers):
        fits.clear()
        events = Events()
        result = simulate(cost, [3, 2, -1], bounds=[(-5, 5)] * 3, tol=1e-3, workers=workers, callback=events)
        assert result.success
        return result.fun, events[-1].time, len(fits)

    alone, crowd = run(1), run(workers)
    assert crowd[0] == pytest.approx(alone[0], abs=1e-3)
    assert crowd[1] < alone[1] / 2
    assert crowd[2] < 10 * alone[2]


def test_the_first_probes_of_1000_variables_need_no_model(fits):
    centre = np.linspace(-1, 1, 1000)
    result = solve(lambda x: np.sum((x - centre) ** 2), [2.0] * 1000, bounds=[(-5, 5)] * 1000, max_evaluations=13)
    assert (result.nfev, fits) == (13, [])
