"""t_k: how far the mesh shrinks, and so the precision tightens, after a failed poll."""

import math

from agps.problem.precision import SLACK
from agps.search.state import State

STRIDE = 4.0  # the usual factor
LAST_STRIDE = 6.0  # to the final precision; the level before it is then cheap, and yet close enough to prepare it


def paced_increment(state: State) -> int:
    """Levels are spaced back from the final precision, so that none is nearly as dear as that one."""

    def divisions(factor: float) -> float:
        return math.log(factor / SLACK, state.mesh.divider)

    schedule, size = state.schedule, state.mesh.ratio
    to_final, to_last = divisions(size / schedule.final_mesh_size), divisions(size / schedule.last_mesh_size)
    stride, before_last = divisions(STRIDE), to_final - divisions(LAST_STRIDE)
    if before_last >= 0.5:
        return max(round(before_last / max(round(before_last / stride), 1)), 1)
    if to_last <= max(to_final, 0) + stride:
        return max(math.ceil(to_last), 1)
    return math.ceil(to_final if to_final > 0 else stride)
