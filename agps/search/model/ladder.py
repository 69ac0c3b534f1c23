"""The precisions that a run may go on to, and their prices."""

import math
from typing import NamedTuple

from agps.problem.precision import SLACK, Setting
from agps.search.state import State

STRIDE = 4  # how far the mesh shrinks from one rung to the next, and after a failed poll
PARALLEL_STRIDE = 2  # several workers are soon done with a precision, so more rungs save time
LAST_STRIDE = 64  # and the most that it shrinks beyond the final precision's own mesh size, on reaching it


class Rung(NamedTuple):
    divisions: int  # of the mesh, to get there
    setting: Setting
    nominal_error: float


def rungs_ahead(state: State) -> list[Rung]:
    """The last is the final precision. One that is nearly as fine, and so nearly as dear, is left out."""
    schedule, rungs, seen = state.schedule, [], {state.level.setting, state.schedule.final}
    if state.mesh.ratio <= schedule.final_mesh_size * SLACK:
        return []
    divisions = stride = _divisions(state, PARALLEL_STRIDE if state.speculating else STRIDE)
    while (size := state.mesh.refined(divisions).ratio) > 2 * schedule.final_mesh_size / SLACK:
        if (setting := schedule.at(size)) not in seen:
            seen.add(setting)
            rungs.append(Rung(divisions, setting, size**2))
        divisions += stride
    size = max(schedule.last_mesh_size, schedule.final_mesh_size / LAST_STRIDE)
    return [*rungs, Rung(divisions_to(state, size), schedule.final, schedule.final_mesh_size**2)]


def price(state: State, nominal_error: float) -> float:
    """In runs at the final precision. Between the ends, work is taken to grow as a power of the error."""
    final = state.schedule.final_mesh_size**2
    speedup = state.aim.speedup or state.schedule.assumed_speedup
    return float(speedup ** (math.log(nominal_error) / math.log(final) - 1)) if final < 1 else 1.0


def patience(state: State, rung: Rung) -> float:
    """How many runs without a gain to spend at this precision: what it would cost to have left it too soon."""
    here, there = price(state, state.level.error), price(state, rung.nominal_error)
    workers = state.workers if state.speculating else 1
    return ((state.space.dimension + 2) * (there - here) + workers * there) / here * workers


def model_increment(state: State) -> int:
    """t_k."""
    if rungs := rungs_ahead(state):
        return rungs[0].divisions
    return _divisions(state, min(STRIDE, state.mesh.ratio / state.schedule.last_mesh_size))


def divisions_to(state: State, mesh_size: float) -> int:
    return _divisions(state, state.mesh.ratio / mesh_size)


def _divisions(state: State, factor: float) -> int:
    return max(math.ceil(math.log(factor / SLACK, state.mesh.divider)), 1)
