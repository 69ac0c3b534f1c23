"""A base for evaluators that start processes."""

from typing import Any, Self

import anyio
import anyio.to_thread

from agps.processes.trees import ProcessGuard


class GuardedEvaluator:
    """Owns a `guard` to start processes with. Several runs may share it, and the last to leave cleans up."""

    def __init__(self, grace: float = 2.0) -> None:
        self.guard = ProcessGuard(grace)
        self.in_use = 0

    async def __aenter__(self) -> Self:
        self.in_use += 1
        return self

    async def __aexit__(self, *error: object) -> None:
        self.in_use -= 1
        if not self.in_use:
            with anyio.CancelScope(shield=True):
                await anyio.to_thread.run_sync(self.release)
                await anyio.to_thread.run_sync(self.guard.close)

    def release(self) -> None:
        """End the processes that are kept between evaluations. It may block."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"in_use": 0}
