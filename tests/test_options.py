"""Each option is declared once, and reaches help, the problem file and the error for a wrong name."""

import inspect

import pytest

import agps
from agps.cli.keys import FILE_OPTIONS
from tests.helpers import bowl

RELEASED = (
    "cost x0 bounds constraints step precision method tol objective maximize starts seed workers deterministic cache "
    "max_evaluations max_time target timeout retries retry_failed callback stop progress"
)


def parameters(function):
    return inspect.signature(function).parameters


@pytest.mark.parametrize("function", [agps.optimize, agps.optimize_sync, agps.running])
def test_released_arguments_keep_their_order(function):
    assert " ".join(parameters(function)).startswith(RELEASED)


@pytest.mark.parametrize("function", [agps.optimize, agps.optimize_sync, agps.running, agps.sweep, agps.sweep_sync])
def test_help_explains_every_argument(function):
    assert [name for name in parameters(function) if f"\n    {name}: " not in function.__doc__] == []
    assert "Option(" not in str(inspect.signature(function))


def test_a_sweep_has_the_defaults_of_optimize():
    ours, theirs = parameters(agps.sweep), parameters(agps.optimize)
    assert [name for name in ours.keys() & theirs.keys() if ours[name].default != theirs[name].default] == []


def test_the_problem_file_lacks_only_what_has_a_section_or_needs_python():
    lacking = parameters(agps.optimize).keys() - FILE_OPTIONS
    sections = {
        "cost",
        "x0",
        "bounds",
        "constraints",
        "precision",
        "derived",
        "cases",
        "derived_per_case",
        "replications",
    }
    assert lacking == {*sections, "callback", "stop"}


@pytest.mark.parametrize(
    ("run", "wrong", "fix"),
    [
        (agps.optimize_sync, "maxiter", "did you mean 'max_evaluations'"),
        (agps.optimize_sync, "n_jobs", "did you mean 'workers'"),
        (agps.optimize_sync, "acuracy", "did you mean 'accuracy'"),
        (agps.optimize_sync, "args", "functools.partial"),
        (agps.optimize_sync, "zzz", r"help\(agps.optimize\)"),
        (agps.sweep_sync, "n_samples", "did you mean 'sample'"),
        (agps.sweep_sync, "target", r"help\(agps.sweep\)"),
    ],
)
def test_a_wrong_name_leads_to_the_right_one(run, wrong, fix):
    with pytest.raises(TypeError, match=f"no option '{wrong}'; .*{fix}") as raised:
        run(bowl, [0.0], **{wrong: 1})
    assert isinstance(raised.value, agps.ProblemError)
