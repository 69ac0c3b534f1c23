"""This module turns a request into an experiment on the FMU, and hands that to a worker process."""

import difflib
import os
import re
import threading
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self

import anyio.to_thread

from agps import AgpsWarning, EvaluationError, EvaluatorUnavailableError, ProblemError, Request
from agps.plugin import MAX_NUMBERS, ArrayWithUnit, Expression, WithUnit, checks, placeholder_values
from agps_fmu import drafting, signals
from agps_fmu.simulation import Experiment, element_names
from agps_fmu.unit import INTERFACES, Unit, declared, digest_of
from agps_python import PythonEvaluator

AnyPath = str | os.PathLike[str]
_PLACEHOLDER = re.compile(r"\{\{(.*?)\}\}")
MISSPELT = 0.85  # the likeness of a name to a parameter's that draws a warning


class FmuEvaluator:
    """Simulates an FMU of FMI 2 or 3 in worker processes, and sets its parameters by their names.

    Relative paths are taken from the working directory as it is now. docs/fmu.md describes the arguments.
    """

    draft = staticmethod(drafting.draft)

    def __init__(
        self,
        file: AnyPath,
        *,
        start_time: float | str | None = None,
        stop_time: float | str | None = None,
        output_interval: float | str | None = None,
        tolerance: float | str | None = None,
        step_size: float | str | None = None,
        inputs: AnyPath | Mapping[str, Any] | None = None,
        outputs: Sequence[str] | None = None,
        final: Sequence[str] = (),
        parameters: Mapping[str, Any] | None = None,
        interface: Literal["model-exchange", "co-simulation"] | None = None,
        may_terminate: bool = False,
    ) -> None:
        self._home, self._file = Path.cwd(), _path("file", file)
        self._table = dict(inputs) if isinstance(inputs, Mapping) else {} if inputs is None else {"file": inputs}
        for key in self._table.keys() - signals.KEYS:
            raise ProblemError(f"inputs has the unknown key {key!r}; {checks.suggestion(key, signals.KEYS)}")
        for name, table in (("parameters", parameters), ("inputs.columns", self._table.get("columns"))):
            if not isinstance(table or {}, Mapping):
                raise ProblemError(f"{name} is {checks.shown(table)}; give a table of name = value")
        if interface not in (None, *INTERFACES):
            raise ProblemError(f"interface is {checks.shown(interface)}; give {' or '.join(map(repr, INTERFACES))}")
        given: dict[str, Any] = {"start_time": start_time, "stop_time": stop_time, "output_interval": output_interval}
        given |= {"tolerance": tolerance, "step_size": step_size}
        given["inputs"] = _path("inputs", self._table.pop("file", None)) if self._table else None
        self._settings = {name: value for name, value in given.items() if value is not None}
        self._parameters, self._wanted = dict(parameters or {}), interface
        self._outputs, self._final = None if outputs is None else _names("outputs", outputs), _names("final", final)
        self._may_terminate = checks.flag("may_terminate", may_terminate)
        self._workers = PythonEvaluator("agps_fmu.simulation:simulate", quiet=True)
        self._used: set[str] = set()
        self._begin()

    def _begin(self) -> None:
        self._opened: Unit | None = None
        self._signals: dict[tuple[str, frozenset[str]], Any] = {}
        self._lock = threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        """Return the state without the unzipped FMU. A copy unzips its own, so it needs the file at the same path."""
        return vars(self) | {"_opened": None, "_signals": None, "_lock": None, "digest": self._unit.digest}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._begin()

    @property
    def _unit(self) -> Unit:
        with self._lock:
            if self._opened is None:
                unit = Unit(self._home / self._file)
                if vars(self).get("digest", unit.digest) != unit.digest:
                    raise EvaluatorUnavailableError(f"{self._file} is another file on this machine; copy it here again")
                self._opened = unit
            return self._opened

    async def __aenter__(self) -> Self:
        await self._workers.__aenter__()
        return self

    async def __aexit__(self, *error: object) -> None:
        await self._workers.__aexit__(*error)

    @property
    def fingerprint(self) -> dict[str, str]:
        """Return what identifies the simulator: the FMU's content, the settings, and the table of inputs.

        A table that a case or a level names counts for those simulations alone.
        """
        settings = self._settings, self._table, self._parameters, self._recorded, self._interface, self._may_terminate
        parts = {"the FMU": self._unit.digest, "the evaluator's settings": repr(settings)}
        if (table := self._settings.get("inputs")) and not _PLACEHOLDER.search(table):
            parts[f"the inputs {table}"] = digest_of(self._home / table)
        return parts

    def provides(self) -> list[str]:
        return list(self._output_units())

    def _output_units(self) -> dict[str, str]:
        variables = {name: self._unit.variables[name] for name in self._recorded}
        return {"time": "s"} | {
            element: declared(each, "unit") or ""
            for name, each in variables.items()
            for element in element_names(name, each.shape)
        }

    def uses(self) -> Collection[str]:
        return {*self._used, *["case.name"] * ("case" in self._used)}

    def depends_on(self) -> list[str]:
        return []

    def named_files(self, request: Request) -> dict[str, Path]:
        if not _PLACEHOLDER.search(self._settings.get("inputs", "")):
            return {}
        name = str(_filled("inputs", self._settings["inputs"], placeholder_values(request), set()))
        return {name: self._home / name}

    def validate(self, request: Request) -> None:
        if not self._workers.in_use:  # take in any edits
            self._signals.clear()
            if self._opened and self._opened.digest != digest_of(self._home / self._file):
                self._opened = None
        self._used, unit = set(), self._unit
        unit.require(self._interface)
        try:
            self._fill(placeholder_values(request), self._used)
            self._check_names(request)
            self._experiment(request)
        except EvaluationError as fault:
            raise ProblemError(f"at the start, {fault}") from None

    def _check_names(self, request: Request) -> None:
        """Refuse a variable that sets nothing, and warn of anything else that may be meant to set something."""
        unit = self._unit
        given = [*request.variables, *request.derived, *(request.case or ())]
        reached = self._used.union(*(request.made_from.get(name, ()) for name in self._used))
        for name in (name for name in given if name not in self._used):
            is_parameter = name in unit.variables and unit.variables[name].variability in ("constant", "fixed")
            if is_parameter or (name in request.variables and name not in reached):
                raise ProblemError(unit.refusal(name))
            for near in difflib.get_close_matches(name, unit.settable.keys() - self._used, 1, MISSPELT):
                if name not in reached:
                    _warn(f"{name!r} sets nothing in {unit.name}; if it is to set {near!r}, give it that name")
        precisions = list(request.eps) if isinstance(request.eps, Mapping) else ["eps"] * (request.eps is not None)
        for name in (name for name in precisions if not reached & {name, f"eps.{name}"}):
            _warn(f'nothing takes the precision {name!r}, so it has no effect; give tolerance = "{{{{{name}}}}}"')
        if request.seed is not None and "seed" not in reached:
            _warn('nothing takes the seed; give it to the model, as in parameters = { "noise.seed" = "{{seed}}" }')

    async def evaluate(self, request: Request) -> Any:
        experiment, units = await anyio.to_thread.run_sync(lambda: (self._experiment(request), self._output_units()))
        job = Request(request.x, None, {"experiment": experiment}, worker=request.worker)
        outputs = await self._workers.evaluate(job)
        return {
            name: (WithUnit if isinstance(value, float) else ArrayWithUnit)(value, units[name])
            for name, value in outputs.items()
        }

    @property
    def _interface(self) -> str:
        """Return the interface to use. The default is model exchange, as an FMU's own solver may ignore a tolerance."""
        offered = self._unit.interfaces or [*INTERFACES]
        return self._wanted or offered[-1 if "step_size" in self._settings else 0]

    @property
    def _recorded(self) -> dict[str, tuple[str, bool]]:
        unit, names = self._unit, self._outputs
        if names is None:
            names = [
                each.name for each in unit.with_causality("output") if each.type not in ("String", "Binary", "Clock")
            ]
        variables = {name: unit.recorded(name) for name in (*names, *self._final) if name != "time"}
        if not variables:
            raise ProblemError(f"{unit.name} declares no output; list any of its variables in outputs")
        return {
            name: (each.name, name in self._final or each.variability in ("constant", "fixed"))
            for name, each in variables.items()
        }

    def _fill(self, values: Mapping[str, Any], used: set[str]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the settings and the start values. The names that they take are added to `used`."""
        unit = self._unit
        settings = {name: _filled(name, each, values, used) for name, each in self._settings.items()}
        given = {name: each for name, each in values.items() if unit.knows(name) and name not in ("python", "worker")}
        given = {name: each for name, each in given.items() if name not in ("eps", "case", *self._parameters)}
        used.update(given)
        for name, each in self._parameters.items():
            if not unit.knows(name):
                raise ProblemError(f"in parameters, {unit.refusal(name)}")
            given[name] = _filled(f"parameters.{name}", each, values, used)
        return settings, dict(pair for name, each in given.items() for pair in unit.start_values(name, each))

    def _experiment(self, request: Request) -> Experiment:
        unit, recorded = self._unit, self._recorded
        settings, start_values = self._fill(placeholder_values(request), set())
        start = checks.number("start_time", settings.get("start_time", unit.default("startTime") or 0))
        if (stop := settings.get("stop_time", unit.default("stopTime"))) is None:
            raise ProblemError(f"{unit.name} has no stop time of its own; give stop_time, in seconds")
        if (stop := checks.number("stop_time", stop)) <= start:
            raise ProblemError(f"stop_time is {stop:g}, but the simulation starts at {start:g}; give a later one")
        usual = unit.default("stepSize") or (stop - start) / 500
        interval = checks.positive("output_interval", settings.get("output_interval", usual))
        if (stop - start) / interval * len(self.provides()) > MAX_NUMBERS:
            raise ProblemError(f"the outputs would have over {MAX_NUMBERS:,} numbers; give a longer output_interval")
        step, tolerance = (
            checks.positive(name, settings[name]) if name in settings else None for name in ("step_size", "tolerance")
        )
        is_co_simulation = self._interface == "co-simulation"
        if step and tolerance and not is_co_simulation:
            raise ProblemError("in model exchange, step_size selects Euler's method, which has no tolerance; drop one")
        table = self._inputs(settings.get("inputs"), frozenset(start_values), start, stop)
        timing = start, stop, interval, step, tolerance
        return Experiment(
            str(unit.folder), is_co_simulation, *timing, start_values, table, recorded, self._may_terminate
        )

    def _inputs(self, name: str | None, already_set: frozenset[str], start: float, stop: float) -> Any:
        """Return the table of inputs, or None. Refuse gaps, where FMPy would use 0 or hold the table's last value."""
        if name is None:
            for each in (each.name for each in self._unit.with_causality("input") if each.name not in already_set):
                raise ProblemError(
                    f"the input {each!r} gets no value; give a table in inputs, or a number in parameters"
                )
            return None
        with self._lock:  # it is read once for a run, so an edit cannot mix two simulations
            if (name, already_set) not in self._signals:
                path = self._home / str(name)
                self._signals[name, already_set] = signals.read_signals(path, self._table, self._unit, already_set)
        table = self._signals[name, already_set]
        if not table["time"][0] <= start < stop <= table["time"][-1]:
            raise ProblemError(
                f"the inputs {name} go from {table['time'][0]:g} to {table['time'][-1]:g} s, but the simulation from "
                f"{start:g} to {stop:g} s; add rows, or give start_time and stop_time"
            )
        return table


def _filled(label: str, setting: Any, values: Mapping[str, Any], used: set[str]) -> Any:
    """Fill in a setting's placeholders. One that stands alone gives its value, and one within a text its text."""

    def value_of(found: re.Match[str]) -> Any:
        try:
            expression = Expression(found[1], values)
        except ProblemError as fault:
            raise ProblemError(f"{label} has {found[0]}: {fault}") from None
        used.update(expression.names)
        return expression.evaluate(values)

    if not isinstance(setting, str):
        return setting
    if (first := _PLACEHOLDER.match(setting)) and first[0] == setting:
        return value_of(first)
    return _PLACEHOLDER.sub(lambda found: str(value_of(found)), setting)


def _path(label: str, value: Any) -> str:
    return os.fspath(value) if isinstance(value, os.PathLike) else checks.text(label, value)


def _names(label: str, names: Any) -> list[str]:
    return [checks.text(f"an entry of {label}", each) for each in checks.sequence(label, names, "a list of names")]


def _warn(text: str) -> None:
    warnings.warn(text, AgpsWarning, stacklevel=1)
