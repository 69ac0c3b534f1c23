from itertools import groupby

import pytest

import agps
from tests.helpers import ALL_METHODS, solve


def settings_used(precision, **options):
    result = solve(lambda x, eps: x @ x, [0], precision=precision, **{"method": "coordinate", **options})
    assert result.success
    return [eps for eps, _ in groupby(each.eps for each in result.history)]


@pytest.mark.parametrize(
    ("precision", "expected"),
    [
        (agps.Precision(1, 0.05), [1, 0.25, 0.0625, 0.05]),
        (agps.Precision(1, 1 / 64, order=3), [1, 0.125, 1 / 64]),
        (agps.Precision(1, 0.25, order=1, error_order=2), [1, 0.5, 0.25]),
        (agps.Levels([4, 12, 60]), [4, 12, 60]),
        (agps.Levels(["coarse.msh", "fine.msh"]), ["coarse.msh", "fine.msh"]),
        (60, [60]),
        (lambda mesh: mesh**2, [1, 0.25, 0.0625]),
        (
            {"tol": agps.Precision(1, 0.25), "cells": agps.Levels([10, 40]), "order": 2},
            [{"tol": tol, "cells": cells, "order": 2} for tol, cells in [(1, 10), (0.25, 10), (0.25, 40)]],
        ),
    ],
)
def test_every_form(precision, expected):
    assert settings_used(precision, tol=0.25) == expected


@pytest.mark.parametrize("method", ALL_METHODS)
def test_levels_keep_their_type_and_end_at_the_last(method):
    used = settings_used(agps.Levels([4, 12, 60]), method=method)
    assert (used[0], used[-1], {type(eps) for eps in used}) == (4, 60, {int})


@pytest.mark.parametrize("precision", [agps.Precision(1, 0.01, order=1), lambda mesh: mesh**0.5, lambda mesh: 0.1])
def test_a_schedule_that_cannot_meet_the_papers_condition_draws_a_warning(precision):
    with pytest.warns(agps.AgpsWarning, match="no faster than the mesh"):
        settings_used(precision)
