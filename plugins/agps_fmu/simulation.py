"""This module runs one simulation of an FMU in a worker process, which the FMU's native code may crash."""

import contextlib
import faulthandler
import functools
import math
import os
import tempfile
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from agps import EvaluationError, ProblemError, by_name

WARNING, FATAL = 1, 4  # of FMI's statuses
MOST_MESSAGES = 8


class Experiment(NamedTuple):
    folder: str
    """This is the folder into which the FMU was unzipped."""
    is_co_simulation: bool
    start: float
    stop: float
    interval: float
    """This is the time between two samples of the outputs."""
    step: float | None
    tolerance: float | None
    start_values: dict[str, Any]
    signals: NDArray[Any] | None
    recorded: dict[str, tuple[str, bool]]
    """This holds each output's variable, and whether only its last value is wanted."""
    may_terminate: bool


@by_name
def simulate(experiment: Experiment) -> dict[str, Any]:
    """Return the outputs at regular times, which are the same at every precision and point."""
    rows, stop = _run(experiment), experiment.stop
    if not math.isclose(end := rows["time"][-1], stop) and not experiment.may_terminate:
        raise EvaluationError(
            f"the FMU ended its simulation at {end:g} s, before the stop_time of {stop:g} s; if the model is meant to "
            "do that, give may_terminate = true"
        )
    count = math.ceil((end - experiment.start) / experiment.interval * (1 - 1e-9))
    times = np.append(experiment.start + experiment.interval * np.arange(count), end)
    outputs: dict[str, Any] = {"time": times}
    for name, (variable, is_final) in experiment.recorded.items():
        columns = rows[variable].reshape(len(rows), -1).T.astype(float)
        for element, values in zip(element_names(name, rows[variable].shape[1:]), columns, strict=True):
            outputs[element] = float(values[-1]) if is_final else np.interp(times, rows["time"], values)
    return outputs


def element_names(name: str, shape: tuple[int, ...] | None) -> list[str]:
    """Name the elements of an array of FMI 3 as FMI 2 does, counting from 1."""
    return [f"{name}[{','.join(str(at + 1) for at in each)}]" for each in np.ndindex(shape)] if shape else [name]


def _run(experiment: Experiment) -> Any:
    from fmpy import simulate_fmu

    last = -math.inf

    def goes_on(time: float, recorder: object) -> bool:
        """Raise an error if the time has not advanced, since FMPy would try a discarded step again for ever."""
        nonlocal last
        if last == (last := time):
            raise RuntimeError(f"the step after {time:g} s was discarded")
        return True

    with _instance(experiment) as instance:
        if experiment.signals is not None and not experiment.is_co_simulation:
            _tie_inputs_to_time(instance, experiment)
        return simulate_fmu(
            experiment.folder,
            model_description=_description(experiment.folder),
            fmu_instance=instance,
            start_time=experiment.start,
            stop_time=experiment.stop,
            output_interval=experiment.step or experiment.interval,  # which is also the step of Euler's method
            solver="Euler" if experiment.step else "CVode",
            step_size=experiment.step,
            relative_tolerance=experiment.tolerance,
            start_values=experiment.start_values,
            input=experiment.signals,
            output=[variable for variable, _ in experiment.recorded.values()],
            step_finished=goes_on if experiment.is_co_simulation else None,
        )


def _tie_inputs_to_time(instance: Any, experiment: Experiment) -> None:
    """Set the inputs along with the time. FMPy does so only after CVode's steps, a lag that no tolerance controls."""
    from fmpy.simulation import Input

    inputs, set_time = Input(instance, _description(experiment.folder), experiment.signals), instance.setTime
    instance.setTime = lambda time: (set_time(time), inputs.apply(time, discrete=False))


@contextlib.contextmanager
def _instance(experiment: Experiment) -> Iterator[Any]:
    """Yield a fresh instance of the FMU, and explain a failure within the block by the FMU's log."""
    from fmpy import instantiate_fmu

    log, instance = deque[str](maxlen=MOST_MESSAGES), None
    interface = "CoSimulation" if experiment.is_co_simulation else "ModelExchange"

    def hear(*arguments: Any) -> None:
        status, _, message = arguments[-3:]  # FMI 2 and 3 differ in what comes before
        if status >= WARNING and (line := " ".join((message or b"").decode(errors="replace").split())) not in log:
            log.append(line)
            print(line)  # which is what the evaluator gets if the process dies

    try:
        description = _description(experiment.folder)
        instance = instantiate_fmu(experiment.folder, description, interface, logger=hear)
        yield instance
    except Exception as error:  # FMPy raises plain ones
        if isinstance(error.__context__, OSError) and instance is None:
            raise ProblemError(f"the FMU's binary cannot be loaded ({error}); install what it needs") from error
        if instance and getattr(error, "status", None) == FATAL:  # after which FMI allows no call
            instance = instance.freeLibrary()
        raise EvaluationError(
            "\n  ".join([f"the FMU failed: {next(iter(log), error)}", *[*log, str(error)][1:]])
        ) from error
    finally:
        if instance:
            instance.freeInstance()


@functools.cache
def _description(folder: str) -> Any:
    """Read the model description once for each worker, and move to a new folder, since many FMUs write files."""
    from fmpy import read_model_description

    faulthandler.disable()  # after a crash, its traceback would hide the FMU's last words
    os.chdir(tempfile.mkdtemp(prefix="agps-worker-", dir=folder))
    return read_model_description(folder, validate=False)
