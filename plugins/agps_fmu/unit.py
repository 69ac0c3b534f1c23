"""This module checks and unzips an FMU, and reads what its description says of its variables. Every call blocks."""

import hashlib
import math
import tempfile
import weakref
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from agps import EvaluationError, ProblemError
from agps.plugin import checks, disk

MOST_BYTES = 8 * 2**30  # once it is unzipped
INTERFACES = {"model-exchange": "modelExchange", "co-simulation": "coSimulation"}
_NO_NUMBERS = ("String", "Binary", "Clock")


def digest_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise ProblemError(f"{path} cannot be read: {error.strerror}; mend the path") from error


class Unit:
    def __init__(self, path: Path) -> None:
        try:
            import fmpy
        except ImportError as error:
            raise ProblemError("an FMU needs FMPy; install agps with its extra `fmu`") from error
        self.name, self.digest = path.name, digest_of(path)
        self.folder = Path(tempfile.mkdtemp(prefix="agps-fmu-")).resolve()
        weakref.finalize(self, disk.remove, self.folder)
        try:
            with zipfile.ZipFile(path) as archive:
                if sum(each.file_size for each in archive.infolist()) > MOST_BYTES:
                    raise ProblemError(f"{self.name} unzips to over the {MOST_BYTES // 2**30} GiB that an FMU may have")
                archive.getinfo("modelDescription.xml")
            fmpy.extract(path, self.folder)
            self.description = fmpy.read_model_description(str(self.folder), validate=False)
        except ProblemError:
            raise
        except Exception as error:  # FMPy raises plain ones
            raise ProblemError(f"{self.name} is damaged, or is no FMU ({error}); export or copy it again") from error
        if self.description.fmiVersion[0] not in "23":
            raise ProblemError(f"{self.name} is for FMI {self.description.fmiVersion}; export it for FMI 2 or 3")
        self.variables: dict[str, Any] = {
            named.name: each for each in self.description.modelVariables for named in (each, *each.aliases)
        }
        """These are FMPy's descriptions of the variables, by each name and alias."""
        self.settable = {name: each for name, each in self.variables.items() if _is_settable(each)}
        self.interfaces = [name for name, key in INTERFACES.items() if getattr(self.description, key)]

    def with_causality(self, causality: str) -> list[Any]:
        return [each for each in self.description.modelVariables if each.causality == causality]

    def default(self, name: str) -> float | None:
        """Return an entry of the default experiment, such as `stopTime`."""
        value = getattr(self.description.defaultExperiment, name, None)
        return None if value is None else float(value)

    def require(self, interface: str) -> None:
        """Raise ProblemError unless the FMU can be simulated through this interface on this system."""
        import fmpy

        if interface not in self.interfaces:
            offered = " and ".join(self.interfaces) or "scheduled execution"
            raise ProblemError(f"{self.name} does not offer {interface}, only {offered}; export it for {interface}")
        system = fmpy.platform if self.description.fmiVersion[0] == "2" else fmpy.platform_tuple
        library = getattr(self.description, INTERFACES[interface]).modelIdentifier + fmpy.sharedLibraryExtension
        if not (self.folder / "binaries" / system / library).is_file():
            others = ", ".join(sorted(each.name for each in self.folder.glob("binaries/*"))) or "no system"
            raise ProblemError(
                f"{self.name} lacks binaries/{system}/{library}, and has binaries for {others}; export it for {system}"
            )

    def recorded(self, name: str) -> Any:
        """Return the description of a variable that is to be an output."""
        if name not in self.variables:
            raise ProblemError(f"{self.name} has no variable {name!r}; {checks.suggestion(name, self.variables)}")
        if (kind := self.variables[name].type) in _NO_NUMBERS:
            raise ProblemError(f"{name!r} is a {kind} in {self.name}, but an output is a number; leave it out")
        return self.variables[name]

    def knows(self, name: str) -> bool:
        """Tell whether a value of this name sets something. In FMI 2, an array is a variable for each element."""
        return name in self.settable or f"{name}[1]" in self.settable

    def refusal(self, name: str) -> str:
        """Say why a value of this name sets nothing."""
        if not (variable := self.variables.get(name) or self.variables.get(f"{name}[1]")):
            return f"{name!r} is no parameter of {self.name}; {checks.suggestion(name, self.settable)}"
        if variable.variability == "constant" or variable.causality == "structuralParameter":
            return f"{name!r} is fixed in {self.name}; make it an ordinary parameter, and export the model again"
        return (
            f"{name!r} cannot be set, since {self.name} works it out itself; set what it is made from, or export the "
            "model with it as a parameter that is neither final nor evaluated"
        )

    def start_values(self, name: str, value: Any) -> Iterator[tuple[str, Any]]:
        """Yield the variables that a value sets, with what FMPy is to give each."""
        if name not in self.settable:
            count = sum(f"{name}[{at}]" in self.settable for at in range(1, np.size(value) + 2))
            if count != np.size(value) or not np.ndim(value):
                raise ProblemError(f"{name!r} is an array of another length in {self.name}; give each of its elements")
            for at, each in enumerate(np.ravel(value).tolist(), 1):
                yield from self.start_values(f"{name}[{at}]", each)
            return
        variable = self.settable[name]
        if np.size(value) != (size := math.prod(variable.shape or ())):
            raise ProblemError(f"{name!r} has {np.size(value)} values, but {size} in {self.name}; give as many")
        values = [self._converted(variable, each) for each in np.ravel(value).tolist()]
        yield variable.name, values if variable.shape else values[0]

    def _converted(self, variable: Any, value: Any) -> Any:
        """Return a checked value for a variable, since FMPy would cut 2.7 down to 2, and take any number for true."""
        name, kind = variable.name, variable.type
        if kind == "String":
            return str(value)
        texts = choices_of(variable)
        if isinstance(number := texts.get(value, value), str):
            fix = f"choose from {', '.join(texts)}" if texts else "give a number"
            raise ProblemError(f"{name!r} is {value!r}, but a {kind} in {self.name}; {fix}")
        if (not is_real(variable) and number != int(number)) or (texts and number not in texts.values()):
            raise ProblemError(f"{name!r} is {number}, which no {kind} of {self.name} can be; make it an integer")
        lower, upper = bounds_of(variable)
        if not lower <= number <= upper:
            raise EvaluationError(f"{name} is {number:g}, but {self.name} allows only {lower:g} to {upper:g}")
        return number


def declared(variable: Any, attribute: str) -> Any:
    """Return an attribute such as `unit`, which a variable may also have from its type."""
    return getattr(variable, attribute) or getattr(variable.declaredType, attribute, None)


def bounds_of(variable: Any) -> tuple[float, float]:
    return float(declared(variable, "min") or "-inf"), float(declared(variable, "max") or "inf")


def choices_of(variable: Any) -> dict[str, int]:
    """Return the number of each text that a Boolean or an enumeration can take."""
    items = {item.name: int(item.value) for item in getattr(variable.declaredType, "items", None) or ()}
    return {"false": 0, "true": 1} if variable.type == "Boolean" else items


def is_real(variable: Any) -> bool:
    return variable.type in ("Real", "Float32", "Float64")


def _is_settable(variable: Any) -> bool:
    """Tell whether a variable is a parameter, an input or a state's start. A guess for an iteration has no effect."""
    is_start = variable.initial == "exact" and variable.causality != "structuralParameter"
    return variable.causality in ("parameter", "input") or (is_start and variable.variability != "constant")
