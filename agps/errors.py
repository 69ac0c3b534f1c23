"""This module defines the errors that agps raises, sorted by who has to act."""

import contextlib
import dis
from collections.abc import Iterator


class AgpsError(Exception):
    """This is the base class of every error that agps raises on purpose."""


class ProblemError(AgpsError, ValueError):
    """The problem or an option is wrong. The message names the value and the fix."""


class ProgramNotFoundError(ProblemError):
    """The program that an evaluator is to run is not installed, or not where it was said to be."""


class EvaluationError(AgpsError):
    """One point could not be simulated. An evaluator raises it, and the search goes on."""


class EvaluatorUnavailableError(AgpsError):
    """No point can be simulated for now. An evaluator raises it to end the run, which can be resumed."""


class StoreError(AgpsError):
    """A cache directory cannot be used."""


class Stop(Exception):
    """Raise Stop in a cost or a callback to end the run, which then returns its best point."""


def asks_to_stop(error: BaseException) -> bool:
    """Tell whether an error asks to end the run: a Stop, or as in SciPy a StopIteration from a `raise` statement.

    A StopIteration leaves a coroutine as a RuntimeError. One that `next` raised is only a fault.
    """
    if isinstance(error, RuntimeError) and isinstance(error.__cause__, StopIteration):
        error = error.__cause__
    if isinstance(error, BaseExceptionGroup):
        return all(map(asks_to_stop, error.exceptions))
    return isinstance(error, Stop) or (isinstance(error, StopIteration) and _was_raised_by_name(error))


def _was_raised_by_name(error: BaseException) -> bool:
    if (last := error.__traceback__) is None:
        return True
    while last.tb_next:
        last = last.tb_next
    return last.tb_frame.f_code.co_code[last.tb_lasti] == dis.opmap["RAISE_VARARGS"]


class AgpsWarning(UserWarning):
    """The run goes on, but perhaps not as it was meant to."""


@contextlib.contextmanager
def lone_error() -> Iterator[None]:
    """Raise the first error of an exception group bare, since task groups wrap even a single error in a group."""
    try:
        yield
    except BaseExceptionGroup as group:
        first: BaseException = group
        while isinstance(first, BaseExceptionGroup):
            first = first.exceptions[0]
    else:
        return
    raise first  # outside the handler, so that its cause and context stay as they were
