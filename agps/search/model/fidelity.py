"""This module lists the precisions that a run may go on to, and gives their prices."""

import math
from typing import NamedTuple

from agps.problem.precision import SLACK, Setting
from agps.search import constants as c
from agps.search.state import State


class FidelityLevel(NamedTuple):
    divisions: int  # of the mesh, to get there
    setting: Setting
    nominal_error: float


def levels_ahead(state: State) -> list[FidelityLevel]:
    """Return the precisions still to come, up to the final one. Any that is nearly as dear as that is left out."""
    schedule, levels, seen = state.schedule, [], {state.level.setting, state.schedule.final}
    if state.mesh.ratio <= schedule.final_mesh_size * SLACK:
        return []
    divisions = stride = divisions_by(state, c.LEVEL_STRIDE)
    while (size := state.mesh.refined(divisions).ratio) > 2 * schedule.final_mesh_size / SLACK:
        if (setting := schedule.at(size)) not in seen and c.LEAST_SAVING * price(state, size**2) <= SLACK:
            seen.add(setting)
            levels.append(FidelityLevel(divisions, setting, size**2))
        divisions += stride
    size = max(schedule.last_mesh_size, schedule.final_mesh_size / c.LAST_STRIDE)
    final = FidelityLevel(divisions_by(state, state.mesh.ratio / size), schedule.final, schedule.final_mesh_size**2)
    return [*levels, final]


def price(state: State, nominal_error: float) -> float:
    """Return the price of one run at the precision with this nominal error, in runs at the final precision."""
    return state.schedule.price_at(math.sqrt(nominal_error), state.aim.speedup)


def divisions_by(state: State, factor: float) -> int:
    """Return how often the mesh must be divided to shrink by at least this factor."""
    return max(math.ceil(math.log(factor / SLACK, state.mesh.divider)), 1)
