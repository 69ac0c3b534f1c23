"""Each option is declared once, as a parameter of `optimize`, annotated with an `Option`.

Its default, its check, its entry in `help`, its key in a problem file and the hint for a wrong name all follow from
that parameter. Editors complete it like any other.
"""

import copy
import inspect
import os
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar, get_args

import anyio

from agps.errors import ProblemError
from agps.problem.reading import checks

F = TypeVar("F", bound=Callable[..., Any])
Check = Callable[[str, Any], Any]

AUTO = "auto"
MAX_STARTS = 1000
MAX_WORKERS = 10_000
NOT_NEEDED = {
    "args": "bind further arguments of the cost with functools.partial",
    "options": "give each option as an argument of its own",
    **dict.fromkeys(["hess", "hessp"], "drop it, since agps uses no second derivatives"),
    **dict.fromkeys(["integrality", "integer"], "give x0 as a list of agps.Variable, with integer=True for such ones"),
}


@dataclass(frozen=True)
class Option:
    help: str
    check: Check | None = None
    """The check returns the value in its settled form. Without one, the plan checks the option with the others."""
    elsewhere: str = ""
    """These are the names that other tools have for the option, separated by spaces."""
    in_file: bool = True
    """This says whether the option is a key under [options] in a problem file."""


class UnknownOptionError(ProblemError, TypeError):
    """A keyword is no option. This error is a TypeError too, as for any wrong keyword."""


class Options:
    """An Options object has the checked value of each option as an attribute."""

    def __init__(self, declared_by: Callable[..., Any], given: Mapping[str, Any]) -> None:
        self._values, parameters = {}, inspect.signature(declared_by).parameters
        for name, option in declared(declared_by).items():
            value = given.get(name, default := parameters[name].default)
            is_unset = value is None and default is None
            self._values[name] = value if option.check is None or is_unset else option.check(name, value)

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["_values"][name]
        except KeyError:
            raise AttributeError(name) from None

    def but(self, **changes: Any) -> Self:
        changed = copy.copy(self)
        changed._values = self._values | changes
        return changed

    @property
    def cache_path(self) -> Path | None:
        return None if self.cache is None else Path(self.cache).expanduser().absolute()


def declared(function: Callable[..., Any]) -> dict[str, Option]:
    hints = function.__annotations__.items()
    return {name: get_args(hint)[1] for name, hint in hints if _is_declared(hint)}


def _is_declared(hint: Any) -> bool:
    return hasattr(hint, "__metadata__")


def documented(shared: Mapping[str, Option] | None = None) -> Callable[[F], F]:
    """Return a decorator that lists a function's options in its docstring. `shared` has those it does not declare."""

    def document(function: F) -> F:
        options, signature = {**(shared or {}), **declared(function)}, inspect.signature(function)
        parameters = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
        wrapper = textwrap.TextWrapper(100, initial_indent=" " * 4, subsequent_indent=" " * 8)
        lines = [wrapper.fill(f"{each.name}: {options[each.name].help}") for each in parameters]
        summary, raises, errors = (inspect.getdoc(function) or "").partition("Raises:")
        function.__doc__ = "\n".join([f"{summary}Args:", *lines, "", raises + errors])
        function.__signature__ = signature.replace(parameters=list(map(_bare, parameters)))  # type: ignore[attr-defined]
        return function

    return document


def _bare(parameter: inspect.Parameter) -> inspect.Parameter:
    hint = parameter.annotation
    return parameter.replace(annotation=get_args(hint)[0]) if _is_declared(hint) else parameter


def refuse_unknown(function: Callable[..., Any], unknown: Mapping[str, Any], options: Mapping[str, Option]) -> None:
    """Raise for the first keyword that `function` does not take, with the option that was probably meant."""
    known = inspect.signature(function).parameters
    for name in unknown:
        meant = [each for each in known if each in options and name.lower() in options[each].elsewhere.split()]
        fix = f"did you mean {meant[0]!r}?" if meant else NOT_NEEDED.get(name, checks.suggestion(name, known))
        if name in options or fix.startswith("choose from"):
            fix = f"help(agps.{function.__name__}) lists its options"
        about = f" ({options[meant[0]].help.rstrip('.')})" if meant else ""
        raise UnknownOptionError(f"{function.__name__} has no option {name!r}; {fix}{about}")


def whole(least: int, most: float = float("inf")) -> Check:
    return partial(checks.whole, least=least, most=most)


def count_or_limiter(name: str, value: Any) -> Any:
    return value if isinstance(value, anyio.CapacityLimiter) else checks.whole(name, value, least=1, most=MAX_WORKERS)


def count_or_auto(name: str, value: Any) -> Any:
    if isinstance(value, str) and value != AUTO:
        raise ProblemError(f'{name} is {checks.shown(value)}; give a whole number, or "{AUTO}"')
    return value if isinstance(value, str) else checks.whole(name, value, least=1, most=MAX_STARTS)


def work(name: str, value: Any) -> float:
    if (amount := checks.positive(name, value, infinite=True)) < 1:
        raise ProblemError(
            f"{name} is {amount:g}, but the answer alone takes one run at the final precision; give more"
        )
    return amount


def seconds(name: str, value: Any) -> float:
    return checks.positive(name, value, infinite=True)


def listener(name: str, value: Any) -> Any:
    if not callable(value) or not _takes_one(value):
        raise ProblemError(f"{name} is {checks.shown(value)}; give a function of one event")
    return value


def _takes_one(function: Callable[..., Any]) -> bool:
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # native code need not have one
        return True
    try:
        signature.bind(None)
    except TypeError:
        return False
    return True


def names(name: str, value: Any) -> tuple[str, ...]:
    given = [value] if isinstance(value, str) else checks.sequence(name, value, "a list of names")
    return tuple(sorted({checks.text(f"an entry of {name}", each) for each in given}))


def directory(name: str, value: Any) -> Any:
    if not (isinstance(value, str | os.PathLike) and os.fspath(value)):
        raise ProblemError(f"{name} is {checks.shown(value)}; give the path of a directory, or None")
    return value


def existing_paths(name: str, value: Any) -> tuple[Path, ...]:
    paths = [value] if isinstance(value, str | os.PathLike) else checks.sequence(name, value, "a list of paths")
    for path in paths:
        if not (isinstance(path, str | os.PathLike) and os.path.exists(os.path.expanduser(path))):
            raise ProblemError(f"{name} holds {checks.shown(path)}, which is no file or folder; mend the path")
    return tuple(Path(path).expanduser().absolute() for path in paths)
