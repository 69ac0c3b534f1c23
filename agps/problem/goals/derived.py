"""This module works out derived values, from a point's variables and precision, or from its outputs too."""

import ast
import inspect
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from agps.errors import EvaluationError, ProblemError
from agps.outputs import Outputs
from agps.problem.cases import Cases
from agps.problem.goals.expressions import CONSTANTS, Expression
from agps.problem.precision import Eps
from agps.problem.reading import checks
from agps.problem.reading.replies import read_output
from agps.problem.variables import Choice

ECHO = 0.05  # the share by which a value that is printed with two digits may be off
KEYWORDS = {"if", "else", "and", "or", "not"}


class Function:
    """A Function is a derived value that is written in Python. Its parameters name what it is made from."""

    def __init__(self, function: Callable[..., Any]) -> None:
        try:
            parameters = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):
            raise ProblemError("its parameters cannot be read; wrap it, as in lambda stress: f(stress)") from None
        self.function = function
        required = [each for each in parameters if each.default is each.empty]
        if any(each.kind not in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY) for each in required):
            raise ProblemError("its parameters must name what it is made from, as in lambda mass, width: ...")
        self.names = frozenset(each.name for each in required)

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        try:
            return self.function(**{name: values[name] for name in self.names})
        except Exception as error:
            raise EvaluationError(f"it raised {type(error).__name__}: {error}") from error


Formula = Expression | Function


def precision_names(eps: Eps) -> dict[str, Any]:
    """Return the precision by the names that formulas use: `eps`, or for a named one both `name` and `eps.name`."""
    if isinstance(eps, Mapping):
        return {prefix + name: value for name, value in eps.items() for prefix in ("", "eps.")}
    return {} if eps is None else {"eps": eps}


class Derived:
    """Derived holds the formulas of a problem's derived values, in the order in which they are worked out.

    Any name that is no variable, precision, setting or earlier derived value is taken for an output of the simulator.
    """

    def __init__(
        self,
        given: Any = None,
        variables: Mapping[str, Sequence[Choice]] | None = None,
        eps: Eps = None,
        cases: Cases | None = None,
        settings: Collection[str] | None = None,
    ) -> None:
        """Read the formulas. `variables` has each one's choices, if any. For values per case, give the `settings`."""
        label, self._settings = "derived" if settings is None else "derived_per_case", settings or ()
        if given is not None and not isinstance(given, Mapping):
            raise ProblemError(f"{label} is {checks.shown(given)}; give a dict of expressions or functions by name")
        self.formulas: dict[str, Formula] = {}
        self.inputs: list[str] = []
        """These derived values need no output, and so can be given to the simulator."""
        self.constants: dict[str, Any] = {}
        """These are the cases' settings that the formulas use."""
        self.per_case: Derived | None = None
        """These are the values that each case works out by itself. Here they count as outputs."""
        self._variables, self.cases, self._label = variables or {}, cases or Cases(), label
        self._given = {*self._variables, *precision_names(eps)}
        self._all = [checks.text(f"a name in {label}", name) for name in given or {}]
        for name, entry in (given or {}).items():
            self.add(name, entry)
            if self.formulas[name].names <= {*self._given, *self.inputs}:
                self.inputs.append(name)

    def add(self, name: str, entry: Any) -> None:
        try:
            self.formulas[name] = formula = self._read(name, entry)
        except ProblemError as error:
            raise ProblemError(f"{self._label}[{name!r}] is {checks.shown(entry)}: {error}") from None
        self.constants |= {each: value for each in formula.names if (value := self.cases.constant(each)) is not None}

    def __bool__(self) -> bool:
        return bool(self.formulas)

    def behind(self, names: Iterable[str]) -> list[str]:
        """Return the derived values among these names, and those that they are made from, in their order."""
        needed = set(names)
        for name in reversed(self.formulas):
            needed |= self.formulas[name].names if name in needed else set()
        return [name for name in self.formulas if name in needed]

    def functions(self, names: Iterable[str]) -> list[str]:
        """Return the derived values behind these names that are Python code, and so may have hidden inputs."""
        return [name for name in self.behind(names) if isinstance(self.formulas[name], Function)]

    def ingredients(self, names: Collection[str]) -> set[str]:
        """Return the variables, precisions and outputs that are among these names, or that those are made from."""
        every = {*names, *(source for name in self.behind(names) for source in self.formulas[name].names)}
        return every - self.formulas.keys()

    def sources(self, names: Iterable[str]) -> set[str]:
        """Return the simulator's own outputs that the values of these names are made from."""
        wanted = {*names}
        return self.ingredients(wanted) - ({*self._given, *self.constants} - wanted)

    def check_sources(self, outputs: Collection[str]) -> None:
        """Raise ProblemError unless every derived value can be worked out from outputs of these names."""
        known = [*self._given, *self.constants, *self.cases.settings, *outputs]
        for name, formula in self.formulas.items():
            if unknown := sorted(formula.names - {*known}):
                fault = f"{unknown[0]!r} is unknown; {checks.suggestion(unknown[0], known)}"
                raise ProblemError(f"{self._label}[{name!r}] is {_shown(formula)}: {fault}")
            known.append(name)
        self._refuse_clashes(outputs)

    def of_inputs(self, variables: Mapping[str, Any], eps: Eps, needed: Collection[str] = ()) -> dict[str, Any]:
        """Return the values that need no output. One that fails is NaN or, if `needed`, raises EvaluationError."""
        return self._work_out(self.inputs, precision_names(eps) | dict(variables), needed)

    def of_outputs(self, values: Mapping[str, Any], outputs: Outputs, needed: Collection[str]) -> dict[str, Any]:
        """Return the derived values that are numbers or arrays. `values` are the variables and the precision."""
        self._refuse_clashes(outputs)
        self._refuse_namesakes(values := {**self.constants, **values}, outputs)
        used = {name: outputs[name] for name in self.sources(self.formulas) if name in outputs}
        found = self._work_out(self.formulas, used | dict(values), needed)
        return {
            name: read_output(f"{self._label}[{name!r}]", value)
            for name, value in found.items()
            if not _is_text(value) or name in needed
        }

    def _work_out(self, names: Iterable[str], values: dict[str, Any], needed: Collection[str]) -> dict[str, Any]:
        vital = self.behind(needed)
        lost: set[str] = set()
        for name in names:
            formula = self.formulas[name]
            try:
                if unknown := sorted(formula.names - values.keys()):
                    raise EvaluationError(f"{unknown[0]!r} is unknown; {checks.suggestion(unknown[0], values)}")
                if formula.names & lost:
                    raise EvaluationError("it is made from one that has none")
                values[name] = formula.evaluate(values)
            except EvaluationError as error:
                if name in vital:
                    raise EvaluationError(f"{self._label}[{name!r}] has no value: {error}") from error.__cause__
                values[name] = math.nan
                lost.add(name)
        return {name: values[name] for name in names}

    def _read(self, name: str, given: Any) -> Formula:
        if name in self._given:
            raise ProblemError("it has the name of a variable or a precision; rename it")
        if callable(given):
            formula: Formula = Function(given)
        elif isinstance(given, str) or checks.is_number(given):
            text, known = str(given), {*self._given, *self._all, *self.cases.names_in(str(given))}
            known |= {*self.cases.settings}
            formula = Expression(text, known | ({*Expression.words(text, known)} - CONSTANTS.keys() - KEYWORDS))
            self._check_choices(formula)
        else:
            raise ProblemError('give an expression such as "width / 2", or a function')
        if later := sorted(formula.names & {*self._all} - self.formulas.keys()):
            fix = "give it another name than that output" if later == [name] else "put that one first"
            raise ProblemError(f"it uses {later[0]!r}, which is not derived yet; {fix}")
        return formula

    def _check_choices(self, formula: Expression) -> None:
        """Refuse a comparison of a variable with a misspelt choice, which would be false for ever."""
        for node in ast.walk(formula.tree):
            sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
            for name in (side.id for side in sides if isinstance(side, ast.Name) and self._variables.get(side.id)):
                choices = self._variables[name]
                for value in (side.value for side in sides if isinstance(side, ast.Constant)):
                    if value not in choices and any(map(_is_text, choices)):
                        raise ProblemError(f"{name} is never {value!r}; its choices are {checks.shown(list(choices))}")

    def _refuse_namesakes(self, values: Mapping[str, Any], outputs: Outputs) -> None:
        """Refuse a formula's name that is both an input and an output, unless the output only echoes the input."""
        for name, formula in self.formulas.items():
            for shared in (each for each in formula.names if each in outputs and each in values):
                if not _is_text(values[shared]) and not _echoes(outputs[shared], values[shared]):
                    kind = "a variable" if shared in self._variables else "the precision"
                    kind = "a setting" if shared in self.constants or shared in self._settings else kind
                    raise ProblemError(
                        f"{self._label}[{name!r}] uses {shared}, which is both {kind} and an output with another "
                        "value; rename the output"
                    )

    def _refuse_clashes(self, outputs: Collection[str]) -> None:
        for name, formula in self.formulas.items():
            if name in outputs:
                raise ProblemError(
                    f"{self._label}[{name!r}] has the name of an output of the simulator; rename one of them"
                )
            for constant in (each for each in CONSTANTS if each in outputs and isinstance(formula, Expression)):
                assert isinstance(formula, Expression)
                if constant not in formula.names and constant in Expression.words(formula.text, formula.names):
                    raise ProblemError(
                        f"{self._label}[{name!r}] uses {constant}, which is both a constant and an output; "
                        "rename the output"
                    )


def _echoes(output: Any, value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return np.shape(output) == value.shape and np.allclose(output, value, rtol=ECHO, atol=0)
    return not checks.is_number(value) or np.allclose(output, value, rtol=ECHO, atol=0)


def _is_text(value: object) -> bool:
    return isinstance(value, str) or (isinstance(value, np.ndarray) and value.dtype.kind == "U")


def _shown(formula: Formula) -> str:
    return checks.shown(formula.text if isinstance(formula, Expression) else formula.function)
