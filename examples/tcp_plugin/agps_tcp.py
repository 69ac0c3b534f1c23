"""A complete third-party evaluator: it sends one line of numbers, and gets the cost or an error back."""

import anyio
from anyio.streams.buffered import BufferedByteReceiveStream

import agps


class TcpEvaluator:
    """Asks a simulator that listens on a TCP port."""

    def __init__(self, port: int, host: str = "127.0.0.1", model_version: str = "1") -> None:
        if not isinstance(port, int):
            raise agps.ProblemError(f"port is {port!r}; give a whole number")
        self._host, self._port = host, port
        self.fingerprint = f"tcp model {model_version}"  # not the address: a model that moves keeps its results

    async def evaluate(self, request: agps.Request) -> float:
        try:
            stream = await anyio.connect_tcp(self._host, self._port)
        except OSError as error:
            raise agps.EvaluatorUnavailableError(f"no simulator listens on {self._host}:{self._port}") from error
        async with stream:  # cancelling closes it, which tells the simulator to stop
            await stream.send(" ".join(map(repr, [*request.x.tolist(), request.eps])).encode() + b"\n")
            reply = await BufferedByteReceiveStream(stream).receive_until(b"\n", max_bytes=4096)
        try:
            return float(reply)
        except ValueError:
            raise agps.EvaluationError(reply.decode(errors="replace")) from None
