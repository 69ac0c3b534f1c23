"""This module holds the objective of a calibration: how far the simulated outputs are from the measured ones."""

import copy
import hashlib
import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from agps.errors import EvaluationError, ProblemError
from agps.outputs import Outputs
from agps.problem.cases import Cases
from agps.problem.exact import Floats
from agps.problem.goals.derived import Derived
from agps.problem.goals.expressions import ROUNDING
from agps.problem.goals.fit import LOSSES
from agps.problem.reading import checks
from agps.problem.reading.labels import labels_of
from agps.problem.reading.replies import read_output

SUM_OF_SQUARES = "sum_of_squares"  # the output that a fit minimizes
PRIOR = "prior."  # before a name: how many standard deviations it lies from its prior
UNNAMED = "cost", "residuals"  # the outputs that data without a name are compared with; a bare array is the first


@dataclass(frozen=True, eq=False)
class Series:
    """A Series holds the measurements of one output. A single number stands for each of the output's elements."""

    output: str | None  # None: the array that the simulator returns
    measured: Floats
    sigma: Floats | None = None
    along: str | None = None  # the output along which it is interpolated to `places`
    places: Floats | None = None
    rows: Floats | None = None  # or else: which rows have a measurement, as a mask
    notes: Sequence[str] = ()  # for the user, such as that rows were skipped
    sort: bool = False  # whether the simulated points come in no order
    file: Path | None = None  # that it was read from
    shape: tuple[int, ...] = ()  # of the data as they were given, without axes of length one
    labels: Sequence[Hashable] | None = None  # and of their rows
    case: str | None = None  # as the data spell it
    source: str = ""  # where they name it, for messages
    timed_by: object = None  # its curve, if that counts each case's time from its first row
    headers: Sequence[tuple[str, str]] = ()  # each output's name, and the header of its column

    def in_its_case(self, cases: Cases) -> Self:
        """Return a copy with the names that its outputs have among those of a whole point."""
        if self.case is None:
            if cases and self.along and cases.split(self.along)[0] is None:
                raise ProblemError(
                    f"each case has its own curve of {self.output!r}; say which was measured, with `case`, or with "
                    "`by` for the column that names each row's case"
                )
            return self
        if (name := cases.find(self.case)) is None:
            fix = checks.suggestion(self.case, cases.by_name) if cases else "give cases"
            raise ProblemError(
                f"{self.source} is of the case {self.case!r}, which does not exist; {fix.rstrip('?')}"
                f"{'? Or' if fix.endswith('?') else ', or'} leave such rows out with `where`"
            )
        return replace(self, output=f"{name}.{self.output}", along=self.along and f"{name}.{self.along}", case=name)

    @property
    def where(self) -> Floats:
        """Return each measurement's place, or else its row from 1."""
        if self.places is not None:
            return self.places
        rows = np.arange(np.size(self.measured)) if self.rows is None else np.flatnonzero(self.rows)
        return np.asarray(rows + 1, float)

    @property
    def outputs(self) -> list[str]:
        return [*([self.output] if self.output else UNNAMED), *filter(None, [self.along])]

    def simulated(self, outputs: Outputs) -> Floats:
        """Return the simulated value at each measurement.

        Raises EvaluationError if there is no finite value for one.
        """
        name = self.output or next((name for name in UNNAMED if name in outputs), None)
        if name is None:
            raise EvaluationError(
                f"the fit cannot tell which of the outputs {checks.shown(list(outputs))} to use; give its data as a "
                "dict by output name, or name the residuals 'residuals'"
            )
        values = _array(outputs, name)
        if self.along is not None and self.places is not None:
            values = self._interpolated(name, values, _array(outputs, self.along), self.places)
        elif np.ndim(self.measured) or not len(values):
            expected = len(self.rows) if self.rows is not None else np.size(self.measured)
            if len(values) != expected:
                raise EvaluationError(
                    f"{_called(name)} has {len(values)} numbers, but its data have {expected}; simulate one for each "
                    "measurement, or interpolate with `along`"
                )
            values = values if self.rows is None else values[self.rows.astype(bool)]
        if not np.isfinite(values).all():
            raise EvaluationError(f"{_called(name)} holds {values[~np.isfinite(values)][0]}")
        return values

    def check_arrangement(self, reply: Any) -> None:
        """Raise ProblemError if the reply is arranged unlike the data, since both are flattened and met by position."""
        if self.output is None and not isinstance(reply, Mapping):
            name, given = "cost", reply
        else:
            names = [self.output] if self.output else UNNAMED
            name, given = next(((each, reply[each]) for each in names if _holds(reply, each)), ("", None))
        shape, labels, ours = _shape_of(given), labels_of(given), self.labels
        if len(shape) > 1 and len(self.shape) > 1 and shape != self.shape and math.prod(shape) == math.prod(self.shape):
            raise ProblemError(
                f"{_called(name)} has the shape {shape}, but its data have {self.shape}; transpose one of them"
            )
        if ours and labels and labels != ours and _are_reordered(labels, ours):
            raise ProblemError(
                f"{_called(name)} has the labels {checks.shown(labels)}, but its data have {checks.shown(ours)}; "
                "put both in one order, as with data.reindex(simulated.index)"
            )

    def residuals(self, outputs: Outputs) -> Floats:
        return (self.simulated(outputs) - self.measured) / (1 if self.sigma is None else self.sigma)

    def _interpolated(self, name: str, values: Floats, along: Floats, places: Floats) -> Floats:
        if len(values) != len(along) or not len(along):
            raise EvaluationError(f"{name!r} has {len(values)} numbers, but {self.along!r} has {len(along)}")
        if not np.isfinite(along).all():
            raise EvaluationError(f"the output {self.along!r} holds {along[~np.isfinite(along)][0]}")
        least, greatest = along.min(), along.max()
        slack = ROUNDING * (greatest - least)
        if len(outside := places[(places < least - slack) | (places > greatest + slack)]):
            others = f" and {len(outside) - 1} more" * (len(outside) > 1)
            raise EvaluationError(
                f"{name!r} was measured at {self.along} = {outside[0]:.12g}{others}, outside the simulated range from "
                f"{least:.12g} to {greatest:.12g}; simulate further, check the units, or leave such rows out"
            )
        if self.sort:
            values, along = self._sorted(name, values, along)
        # At a jump, where `along` repeats a value, the later point counts, whichever way the simulation runs.
        sign = -1 if along[0] > along[-1] else 1
        if len(turns := np.flatnonzero(sign * np.diff(along) < 0)):
            raise EvaluationError(
                f"{self.along!r} neither rises nor falls throughout, as from {along[turns[0]]:.9g} to "
                f"{along[turns[0] + 1]:.9g}, so {name!r} is no curve along it; fit a loop along time, or set sort if "
                "the points merely come in no order"
            )
        return np.asarray(np.interp(sign * places, sign * along, values))

    def _sorted(self, name: str, values: Floats, along: Floats) -> tuple[Floats, Floats]:
        order = np.argsort(along)
        values, along = values[order], along[order]
        if len(twice := along[1:][(along[1:] == along[:-1]) & (np.abs(np.diff(values)) > 0)]):
            raise EvaluationError(
                f"{name!r} has several values at {self.along} = {twice[0]:.9g}, so it is no curve along it; simulate "
                "or read only the points on one line"
            )
        return values, along


class LeastSquares:
    """LeastSquares is an `objective` that sums the squared residuals, each being (simulated − measured) / sigma.

    Args:
        data: An array; a dict of arrays and numbers by output name; or one or several `Curve`s. With None, the
            simulator returns the residuals themselves. A NaN is a gap.
        sigma: The measurements' standard deviations: a number, an array, or a dict of those by output name.
        loss: "linear", or one that lets outliers count for less: "huber", "soft_l1" or "cauchy".
        absolute_sigma: False if sigma only weighs the measurements against each other. The standard errors then
            follow the residuals' own scatter, as they do without a sigma.
        priors: What is known beforehand, as (value, standard deviation) by the name of a variable or a derived value.
    """

    def __init__(
        self,
        data: Any = None,
        sigma: Any = None,
        loss: str = "linear",
        absolute_sigma: bool = True,
        priors: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        if not isinstance(loss, str) or loss not in LOSSES:
            raise ProblemError(f"loss is {checks.shown(loss)}; {checks.suggestion(loss, LOSSES)}")
        self.data, self.sigma, self.loss = data, sigma, loss
        self.absolute_sigma, self.priors = checks.flag("absolute_sigma", absolute_sigma), _read_priors(priors)
        self.series = self._as_given = _read_series(data, sigma)
        self.notes = [note for each in self.series for note in each.notes]
        if self.priors and not self.knows_sigma:
            self.notes.append(
                "the priors are weighed against the data as if sigma were "
                f"{'1' if self.series[0].sigma is None else 'absolute'}; give the data's true standard deviations"
            )
        if len({each.sigma is None for each in self.series}) > 1:
            raise ProblemError("only some of the data have a sigma, so they cannot be weighed; give all of them one")

    def __repr__(self) -> str:
        return f"LeastSquares({checks.shown(self.data)}, {checks.shown(self.sigma)}, {self.loss!r})"

    def bound_to(self, cases: Cases, derived: Derived, variables: Collection[str]) -> Self:
        """Return a copy of the fit for one problem, and add a residual for each prior to `derived`."""
        for name, (value, deviation) in self.priors.items():
            if name not in (known := [*variables, *derived.formulas]):
                raise ProblemError(
                    f"priors has {name!r}, which is no variable or derived value; {checks.suggestion(name, known)}"
                )
            derived.add(PRIOR + name, f"({name} - {value!r}) / {deviation!r}")
        bound = copy.copy(self)
        bound.series = [each.in_its_case(cases) for each in self._as_given]
        spellings: dict[object, str | None] = {}
        for given, each in zip(self._as_given, bound.series, strict=True):
            if each.timed_by and (other := spellings.setdefault((each.timed_by, each.case), given.case)) != given.case:
                raise ProblemError(
                    f"{each.source} spells the case {each.case!r} as {given.case!r}, and other rows as {other!r}, so "
                    "it would have two origins; spell it in one way"
                )
        return bound

    @property
    def knows_sigma(self) -> bool:
        return self.absolute_sigma and self.series[0].sigma is not None

    @property
    def outputs(self) -> set[str]:
        return {*(name for each in self.series for name in each.outputs), *(PRIOR + name for name in self.priors)}

    @property
    def name(self) -> str:
        """Return the name of the output that holds the cost."""
        return SUM_OF_SQUARES if self.loss == "linear" else f"{self.loss}_loss"

    @property
    def files(self) -> list[Path]:
        return list(dict.fromkeys(each.file for each in self.series if each.file))

    def residuals(self, outputs: Outputs) -> Floats:
        with np.errstate(over="ignore"):
            return np.concatenate([each.residuals(outputs) for each in self.series])

    def softened(self, outputs: Outputs) -> Floats:
        """Return the residuals whose squares sum to the cost. Those of the priors come last, with no loss applied."""
        with np.errstate(over="ignore", invalid="ignore"):
            residuals = self.residuals(outputs)
            residuals = residuals if self.loss == "linear" else LOSSES[self.loss].softened(residuals)
        return np.hstack([residuals, *(outputs[PRIOR + name] for name in self.priors)]) if self.priors else residuals

    def identity(self) -> str:
        digest = hashlib.sha256(self.loss.encode() + b"relative" * (not self.absolute_sigma))
        for each in self.series:
            digest.update(repr(each.outputs).encode() + b"sorted" * each.sort)
            for part in (each.measured, each.sigma, each.places, each.rows):
                digest.update(b"|" if part is None else repr(np.shape(part)).encode() + np.float64(part).tobytes())
        return digest.hexdigest()


def _read_priors(given: Any) -> dict[str, tuple[float, float]]:
    if given is not None and not isinstance(given, Mapping):
        raise ProblemError(f"priors is {checks.shown(given)}; give a value and its standard deviation by name")
    priors = {}
    for name, entry in (given or {}).items():
        label, wanted = f"priors[{checks.text('a name in priors', name)!r}]", "a value and its standard deviation"
        if len(pair := checks.sequence(label, entry, wanted)) != 2:
            raise ProblemError(f"{label} is {checks.shown(entry)}; give {wanted}")
        priors[name] = checks.number(label, pair[0]), checks.positive(f"the standard deviation in {label}", pair[1])
    return priors


def _read_series(data: Any, sigma: Any) -> list[Series]:
    curves = data if isinstance(data, list | tuple) and data else [data]
    if all(callable(getattr(type(each), "series", None)) for each in curves):
        if sigma is not None:
            raise ProblemError("sigma is given beside curves; give each Curve its own")
        return [part for each in curves for part in getattr(each, "by_case", None) or [each.series()]]
    if data is None and isinstance(sigma, Mapping):
        data = dict.fromkeys(sigma, 0.0)
    if not (isinstance(data, Mapping) or hasattr(data, "columns")):
        if isinstance(sigma, Mapping):
            raise ProblemError("sigma is a dict, but data is not; give both by output name, or neither")
        return [_series(None, 0.0 if data is None else data, sigma)]
    named = {checks.text("a name in data", name): values for name, values in data.items()}
    sigmas = dict(sigma.items()) if isinstance(sigma, Mapping) or hasattr(sigma, "columns") else None
    if not named:
        raise ProblemError("data is empty; give the measurements of at least one output")
    for name in sigmas or ():
        if name not in named:
            raise ProblemError(f"sigma has {name!r}, which data has not; {checks.suggestion(name, named)}")
    return [_series(name, values, sigma if sigmas is None else sigmas.get(name)) for name, values in named.items()]


def _series(output: str | None, data: Any, sigma: Any) -> Series:
    key = f"[{output!r}]" if output else ""
    measured, spread = read_numbers(f"data{key}", data), None if sigma is None else read_numbers(f"sigma{key}", sigma)
    labels, weighted = labels_of(data), labels_of(sigma)
    if spread is not None and labels and weighted and labels != weighted and _are_reordered(labels, weighted):
        raise ProblemError(f"sigma{key} has other labels than data{key}, or another order; reindex it like the data")
    if spread is not None and spread.ndim:
        if measured.ndim and len(spread) != len(measured):
            raise ProblemError(
                f"sigma{key} has {len(spread)} numbers, but data{key} has {len(measured)}; give one each"
            )
        if min(map(len, shapes := (_shape_of(sigma), _shape_of(data)))) > 1 and shapes[0] != shapes[1]:
            raise ProblemError(
                f"sigma{key} has the shape {shapes[0]}, but data{key} has {shapes[1]}; transpose one of them"
            )
        measured = measured * np.ones(len(spread))
    rows = ~np.isnan(measured)
    if not rows.any() or np.isinf(measured).any():
        raise ProblemError(f"data{key} is {checks.shown(data)}; give finite numbers, with NaN for any gap")
    if spread is not None:
        spread = spread[rows] if spread.ndim else spread
        if not np.all((spread > 0) & (spread < math.inf)):
            raise ProblemError(f"sigma{key} is {checks.shown(sigma)}; give positive numbers")
    if rows.all():
        return Series(output, measured, spread, shape=_shape_of(data), labels=labels)
    note = f"{np.sum(~rows)} of the {len(rows)} numbers in data{key} are NaN, and are left out of the fit"
    return Series(output, measured[rows], spread, rows=1.0 * rows, notes=[note], shape=_shape_of(data), labels=labels)


def _shape_of(given: Any) -> tuple[int, ...]:
    shape = (len(given), *_shape_of(given[0])) if isinstance(given, list | tuple) and given else ()
    return tuple(length for length in getattr(given, "shape", shape) if length > 1)


def _holds(reply: Any, name: str) -> bool:
    return (isinstance(reply, Mapping) or hasattr(reply, "columns")) and name in reply


def _are_reordered(these: Sequence[Hashable], those: Sequence[Hashable]) -> bool:
    """Tell whether labels are in another order. Numbers, which may be old row numbers, count only if all are shared."""
    places = {label: place for place, label in enumerate(those)}
    moved = (label for place, label in enumerate(these) if label in places and places[label] != place)
    return any(isinstance(label, str) for label in moved) or (len(these) == len(those) and set(these) == set(those))


def read_numbers(label: str, given: Any) -> Floats:
    if isinstance(given, str) or hasattr(given, "__fspath__"):
        raise ProblemError(f"{label} is {checks.shown(given)}; give numbers, or read a file with agps.Curve")
    try:
        numbers = read_output(label, given)
    except EvaluationError as error:
        raise ProblemError(str(error)) from None
    if getattr(numbers, "unit", ""):
        raise ProblemError(f"{label} has a unit, and agps converts none; give bare numbers in the simulator's unit")
    return np.asarray(numbers, float)


def _array(outputs: Outputs, name: str) -> Floats:
    if name not in outputs:
        raise EvaluationError(f"there is no output {name!r}; {checks.suggestion(name, outputs)}")
    return np.atleast_1d(outputs[name])


def _called(name: str) -> str:
    return "the simulated array" if name == "cost" else f"the output {name!r}"
