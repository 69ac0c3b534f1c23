"""t_k: how far the mesh shrinks, and so the precision tightens, after a failed poll."""

import math

from agps.problem.precision import SLACK
from agps.search.state import State

STRIDE = 4  # how far the mesh may shrink to reach the final precision, and again after it


def paced_increment(state: State) -> int:
    """One division at a time, but no level that is nearly as dear as the final one, and longer strides after it."""
    schedule, mesh = state.schedule, state.mesh
    to_final, to_last = mesh.ratio / schedule.final_mesh_size, mesh.ratio / schedule.last_mesh_size
    if to_final > STRIDE * SLACK:
        return 1
    factor = to_last if to_last <= STRIDE * max(to_final, 1) else to_final if to_final > SLACK else STRIDE
    return max(math.ceil(math.log(factor / SLACK, mesh.divider)), 1)
