"""This module runs the application under uvicorn until a signal comes."""

import contextlib
import signal
import socket
from collections.abc import Callable, Generator

import uvicorn

from agps.processes.trees import stop_signals
from agps.server.app import App
from agps.server.simulation import Simulation


class Host(uvicorn.Server):
    def __init__(self, simulation: Simulation, token: str | None, log: Callable[[str], None]) -> None:
        self._simulation, self._app = simulation, App(simulation, token, log)
        self.stopped_by = 0
        super().__init__(uvicorn.Config(self._app, lifespan="off", ws="none", log_level="warning", access_log=False))

    async def host(self, listener: socket.socket, announce: Callable[[], None]) -> None:
        async with contextlib.AsyncExitStack() as stack:
            stack.enter_context(self._stopping_on_signals())
            if isinstance(evaluator := self._simulation.evaluator, contextlib.AbstractAsyncContextManager):
                await stack.enter_async_context(evaluator)
            announce()
            await self.serve([listener])

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._app.stop()  # uvicorn would wait for the simulations to finish
        await super().shutdown(sockets)

    @contextlib.contextmanager
    def capture_signals(self) -> Generator[None, None, None]:
        """Turn off uvicorn's handling, which raises a signal again and so would break off the evaluator's clean-up."""
        yield

    @contextlib.contextmanager
    def _stopping_on_signals(self) -> Generator[None, None, None]:
        def stop(number: int, frame: object) -> None:
            self.should_exit, self.stopped_by = True, self.stopped_by or number

        earlier = {each: signal.signal(each, stop) for each in stop_signals()}
        try:
            yield
        finally:
            for number, handler in earlier.items():
                signal.signal(number, handler)
