"""This module reads a table of time series for an FMU's inputs."""

import dataclasses
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from agps import AgpsWarning, ProblemError
from agps.plugin import Dialect, TableError, checks, read_table, states_another_unit
from agps_fmu.unit import Unit, declared, is_real

KEYS = ["file", "columns", "sheet", *(field.name for field in dataclasses.fields(Dialect))]


def read_signals(path: Path, options: Mapping[str, Any], unit: Unit, already_set: Collection[str]) -> NDArray[Any]:
    """Return the time and a column for each input that is not set otherwise, as the records that FMPy takes."""
    wanted = [each for each in unit.with_causality("input") if each.name not in already_set]
    headers = {"time": "time", **{each.name: each.name for each in wanted}}
    for name in options.get("columns", {}).keys() - headers.keys():
        raise ProblemError(f"inputs.columns has {name!r}, which is no open input; {checks.suggestion(name, headers)}")
    try:
        dialect = Dialect(**{key: value for key, value in options.items() if key in KEYS[3:]})
        table = read_table(path, sheet=options.get("sheet"), dialect=dialect)
        found = table.select(list((headers | options.get("columns", {})).values()))
    except OSError as error:
        raise ProblemError(f"the inputs {path} cannot be read: {error.strerror}; mend the path") from error
    except (TableError, ValueError) as error:
        raise ProblemError(f"the inputs {path} {error}") from error
    for header, own in zip(found.names, ["s", *(declared(each, "unit") for each in wanted)], strict=True):
        if states_another_unit(header, own):
            raise ProblemError(
                f"the inputs {path} have {header!r}, but {unit.name} takes {own!r}; convert that column, or if only "
                "the spelling differs, write the unit so"
            )
    for variable, values in zip(wanted, found.columns[1:], strict=True):
        if not is_real(variable) and np.any(values != np.round(values)):
            raise ProblemError(f"the inputs {path} have fractions for {variable.name!r}, which is a {variable.type}")
    for at in np.flatnonzero(np.diff(found.columns[0]) < 0)[:1]:
        raise ProblemError(f"the time in the inputs {path} goes back in line {found.lines[at + 1]}; sort the rows")
    for caution in filter(None, [found.note, *found.cautions]):
        warnings.warn(f"{path} {caution}", AgpsWarning, stacklevel=1)
    kinds = [float, *(float if is_real(each) else int for each in wanted)]
    return np.asarray(np.rec.fromarrays(found.columns, dtype=list(zip(headers, kinds, strict=True))))
