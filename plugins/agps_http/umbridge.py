"""The client of UM-Bridge, protocol 1.0. It has no way to cancel, so an abandoned evaluation runs on."""

import itertools
import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

from agps import EvaluationError, ProblemError, Request
from agps.plugin import checks
from agps_http.pool import Pool, blocking, encode
from agps_http.replies import Reply


class UMBridgeEvaluator:
    """Evaluates a model of a UM-Bridge server, or of several. docs/http.md describes the arguments."""

    def __init__(
        self,
        url: str | Sequence[str],
        model: str,
        precision_key: str | None = None,
        *,
        config: Mapping[str, Any] | None = None,
        outputs: Mapping[str, int] | None = None,
        token_env: str | None = None,
        headers: Mapping[str, str] | None = None,
        version: str | None = None,
        retries: int = 5,
        backoff: float = 0.5,
        connect_timeout: float = 10.0,
        max_reply_bytes: int = 2**20,
        ca_file: str | os.PathLike[str] | None = None,
    ) -> None:
        self._pool = Pool(
            url,
            token_env=token_env,
            headers=headers,
            retries=retries,
            backoff=backoff,
            connect_timeout=connect_timeout,
            max_reply_bytes=max_reply_bytes,
            ca_file=ca_file,
        )
        self._model = checks.text("model", model)
        self._key = None if precision_key is None else checks.text("precision_key", precision_key)
        self._version = None if version is None else checks.text("version", version)
        if config is not None and not isinstance(config, Mapping):
            raise ProblemError(f"config is {checks.shown(config)}; give a table of the model's settings")
        self._config: dict[str, Any] = json.loads(encode(dict(config or {})))
        if outputs is not None and not (isinstance(outputs, Mapping) and outputs):
            raise ProblemError(f"outputs is {checks.shown(outputs)}; give names and positions, as {{ cost = 0 }}")
        self._named = outputs is not None
        self._outputs = {
            checks.text("a name in outputs", name): checks.whole(f"outputs.{name}", position, least=0)
            for name, position in (outputs or {"cost": 0}).items()
        }
        self._input_sizes: dict[bytes, list[int]] = {}  # by config, on which they may depend

    @property
    def fingerprint(self) -> dict[str, str]:
        return self._pool.identity(self._version) | {
            "the model": self._model,
            "the config": json.dumps([self._config, self._key], sort_keys=True),
            "the outputs": repr(sorted(self._outputs.items())),
        }

    def validate(self, request: Request) -> None:
        self._input_sizes = {}
        blocking(self._inspect, request, self._config_for(request))

    async def evaluate(self, request: Request) -> dict[str, float]:
        config = self._config_for(request)
        vectors = await self._input(request, config)
        reply = await self._pool.post("/Evaluate", {"name": self._model, "input": vectors, "config": config})
        body = reply.result()
        output = body.get("output") if isinstance(body, dict) else None
        if not isinstance(output, list) or not all(isinstance(vector, list) for vector in output):
            raise EvaluationError(f"expected a list of output vectors, but {reply}")
        values = list(itertools.chain.from_iterable(output))
        if len(values) <= max(self._outputs.values()):
            raise EvaluationError(f"the model gave only {len(values)} output values; {reply}")
        return {name: reply.number(f"output {name!r}", values[position]) for name, position in self._outputs.items()}

    def _config_for(self, request: Request) -> dict[str, Any]:
        eps = request.eps
        if self._key is not None and eps is None:
            raise ProblemError(f"precision_key is {self._key!r} but there is no precision; give one, or drop the key")
        if self._key is None and not isinstance(eps, Mapping | None):
            raise ProblemError("the precision would not reach the model; give precision_key, its name in the config")
        settings = dict(eps or {}) if self._key is None else {self._key: eps}
        if both := sorted(settings.keys() & self._config.keys()):
            raise ProblemError(f"config sets {both[0]!r}, and so does the precision; drop it from config")
        return self._config | settings

    async def _inspect(self, request: Request, config: dict[str, Any]) -> None:
        for reply in await self._pool.survey("/Info"):
            models = [reply.redact(str(name)) for name in _listed(reply, "models")]
            if self._model not in models:
                fix = checks.suggestion(self._model, models)
                raise ProblemError(f"{reply.address} has no model {self._model!r}; {fix}")
        await self._input(request, config)
        count = sum(await self._sizes("/OutputSizes", "outputSizes", config))
        if count <= max(self._outputs.values()) or (count > 1 and not self._named):
            raise ProblemError(
                f"model {self._model!r} gives {count} output values; "
                "name those you need by their positions from 0, as outputs = { cost = 0 }"
            )

    async def _input(self, request: Request, config: dict[str, Any]) -> list[list[float]]:
        """The variables in their order, cut into the model's input vectors."""
        key = encode(config)
        sizes = self._input_sizes.get(key) or await self._sizes("/InputSizes", "inputSizes", config)
        self._input_sizes[key] = sizes
        if sum(sizes) != len(request.x):
            raise ProblemError(
                f"model {self._model!r} takes {sum(sizes)} input values but there are {len(request.x)} variables; "
                "give one for each, with equal bounds for those that are to stay fixed"
            )
        values = iter(request.x.tolist())
        return [list(itertools.islice(values, size)) for size in sizes]

    async def _sizes(self, route: str, key: str, config: dict[str, Any]) -> list[int]:
        reply = await self._pool.post(route, {"name": self._model, "config": config})
        sizes = _listed(reply, key)
        if not all(isinstance(size, float) and size.is_integer() and size >= 0 for size in sizes):
            raise ProblemError(f"{key} must be whole numbers; correct the model. {reply}")
        return [int(size) for size in sizes]


def _listed(reply: Reply, key: str) -> list[Any]:
    body = reply.result()
    if not isinstance(body, dict) or not isinstance(items := body.get(key), list):
        raise ProblemError(f"this is not a UM-Bridge server, for its reply lacks {key!r}; check url. {reply}")
    return items
