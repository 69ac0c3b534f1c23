"""A Steward lives in the Dask scheduler, where it can still act when a client or a worker has been killed."""

import contextlib
from typing import Any

from distributed import SchedulerPlugin

from agps_dask import host


class Steward(SchedulerPlugin):  # type: ignore[misc]
    def __init__(self, name: str, client: str) -> None:
        self.name, self._client = name, client

    def start(self, scheduler: Any) -> None:
        self._scheduler = scheduler

    def transition(self, key: object, start: str, finish: str, *_: object, **__: object) -> None:
        """Tell the client when a point is back in the queue, since its worker has died."""
        if start == "processing" and finish not in ("memory", "erred") and str(key).startswith(self.name):
            self._scheduler.log_event(self.name, [key, host.QUEUED])

    def remove_client(self, scheduler: Any, client: str) -> None:
        """Remove a run's plugins when its client goes. Dask would keep them, and install the host on later workers."""
        if client == self._client:
            scheduler.remove_plugin(self.name)
            scheduler.loop.add_callback(self._remove_hosts)

    async def _remove_hosts(self) -> None:
        with contextlib.suppress(ValueError, OSError):  # there were none yet, or a worker has gone
            await self._scheduler.unregister_worker_plugin(None, self.name)
