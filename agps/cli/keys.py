"""This module lists the keys of a problem file, and says where one that is out of place belongs."""

import inspect
from collections.abc import Collection, Mapping

from agps.errors import ProblemError
from agps.optimization import OPTIONS
from agps.problem.precision import Levels, Precision
from agps.problem.reading import checks
from agps.problem.reading.arguments import FIELDS

SECTIONS = (
    "variables",
    "precision",
    "cases",
    "replications",
    "derived",
    "derived_per_case",
    "constraints",
    "fit",
    "evaluator",
    "options",
)
FILE_OPTIONS = [name for name, option in OPTIONS.items() if option.in_file]
OF_A_FIT = "loss", "absolute_sigma", "priors"
OF_PRECISION = [*inspect.signature(Precision).parameters, *inspect.signature(Levels).parameters]

HOMES = {
    **dict.fromkeys(FILE_OPTIONS, "under [options]"),
    **dict.fromkeys([*FIELDS, "bounds", "x0"], "in a variable's line, as in a = { start = 1, lower = 0, upper = 5 }"),
    **dict.fromkeys(OF_PRECISION, "under [precision]"),
    **dict.fromkeys(["coefficients", "output"], "under [[constraints]]"),
    **dict.fromkeys(SECTIONS, "at the top of the file, or in a section of that name"),
    "confidence": "under [replications]",
    "kind": "under [evaluator]",
    "cases": "above the first section of the file, or in sections such as [cases.NAME]",
    **dict.fromkeys(OF_A_FIT, "under [options]"),
    **dict.fromkeys(["data", "along", "columns", "sigma", "by", "where", "origin"], "under [[fit]]"),
}
OTHER_WORDS = {
    **{name: OPTIONS[name].elsewhere.split() for name in FILE_OPTIONS if name != "objective"},
    "lower": ["min", "minimum", "lb", "low"],
    "upper": ["max", "maximum", "ub", "high"],
    "start": ["initial", "init", "value", "default", "guess", "x0"],
    "initial": ["start"],
    "choices": ["options", "categories", "enum"],
    "derived": ["expressions", "formulas", "functions", "constants"],
    "cases": ["case", "scenarios", "load_cases", "experiments", "tests"],
    "kind": ["type"],
    "data": ["file", "path", "measured", "measurements"],
    "along": ["x", "against", "axis"],
    "sigma": ["error", "std", "uncertainty", "noise"],
    "fit": ["fits", "curve", "curves", "calibration"],
    "variables": ["parameters", "params"],
}


def check_keys(
    table: Collection[str], known: Collection[str], required: Collection[str] = (), homes: Mapping[str, str] = HOMES
) -> None:
    for key in table:
        if key not in known:
            raise ProblemError(f"unknown key {key!r}; {_fix(key, known, homes)}")
    for key in required:
        if key not in table:
            raise ProblemError(f"lacks the key {key!r}; add it")


def _fix(key: str, known: Collection[str], homes: Mapping[str, str]) -> str:
    if meant := next((name for name, words in OTHER_WORDS.items() if key.lower() in words and name in known), None):
        return f"did you mean {meant!r}?"
    if key in ("bounds", "range") and "lower" in known:
        return "give 'lower' and 'upper'"
    suggestion = checks.suggestion(key, known)
    if key not in homes:
        return suggestion
    return f"it belongs {homes[key]}" + f". Or {suggestion}" * suggestion.endswith("?")
