"""This is the client of UM-Bridge, protocol 1.0. That has no way to cancel, so an abandoned evaluation runs on."""

import itertools
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import anyio

from agps import EvaluationError, EvaluatorUnavailableError, ProblemError, Request
from agps.plugin import MAX_NUMBERS, checks, waiting
from agps_http.pool import Pool, blocking, encode
from agps_http.replies import Reply
from agps_http.transport import MAX_REPLY_BYTES

SPAN_KEYS = ("vector", "start", "stop")


class UMBridgeEvaluator:
    """Evaluates a model of a UM-Bridge server, or of several. docs/http.md describes the arguments."""

    def __init__(
        self,
        url: str | Sequence[str],
        model: str,
        precision_key: str | None = None,
        *,
        config: Mapping[str, Any] | None = None,
        outputs: Mapping[str, int | Sequence[int] | Mapping[str, int]] | None = None,
        token_env: str | None = None,
        headers: Mapping[str, str] | None = None,
        version: str | None = None,
        retries: int = 5,
        backoff: float = 0.5,
        connect_timeout: float = 10.0,
        max_reply_bytes: int = MAX_REPLY_BYTES,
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
            description="/Info",
            cancellable=False,
        )
        self._model = checks.text("model", model)
        self._key = None if precision_key is None else checks.text("precision_key", precision_key)
        self._version = None if version is None else checks.text("version", version)
        if config is not None and not isinstance(config, Mapping):
            raise ProblemError(f"config is {checks.shown(config)}; give a table of the model's settings")
        self._config: dict[str, Any] = json.loads(encode(dict(config or {})))
        self._positions = Positions(outputs)
        self._counted_at: dict[str, Any] | None = None  # the config whose output sizes the positions refer to
        self._known_sizes: dict[tuple[str, bytes], list[int]] = {}  # by route, and config, on which they may depend
        self._asking = False
        self._settings: list[str] = []

    @property
    def fingerprint(self) -> dict[str, str]:
        return self._pool.identity(self._version) | {
            "the model": self._model,
            "the config": json.dumps([self._config, self._key], sort_keys=True),
            "the outputs": self._positions.fingerprint,
        }

    def validate(self, request: Request) -> None:
        self._known_sizes, self._settings = {}, list(request.case or ())
        blocking(self._inspect, request, self._config_for(request))

    def uses(self) -> list[str]:
        """Return the names of a case's settings. No derived value is sent."""
        return self._settings

    async def evaluate(self, request: Request) -> dict[str, float | list[float]]:
        config = self._config_for(request)
        vectors = await self._input(request, config)
        reply = await self._pool.simulate("/Evaluate", {"name": self._model, "input": vectors, "config": config})
        body = reply.result()
        output = body.get("output") if isinstance(body, dict) else None
        if not isinstance(output, list) or not all(isinstance(vector, list) for vector in output):
            raise EvaluationError(f"expected a list of output vectors, but {reply}")
        await self._check_sizes([len(vector) for vector in output], config, reply)
        return {name: reply.output(f"output {name!r}", value) for name, value in self._positions.pick(output).items()}

    def _config_for(self, request: Request) -> dict[str, Any]:
        eps = request.eps
        if self._key is not None and eps is None:
            raise ProblemError(f"precision_key is {self._key!r} but there is no precision; give one, or drop the key")
        if self._key is None and not isinstance(eps, Mapping | None):
            raise ProblemError("the precision would not reach the model; give precision_key, its name in the config")
        settings = dict(eps or {}) if self._key is None else {self._key: eps}
        if both := sorted(settings.keys() & self._config.keys()):
            raise ProblemError(f"config sets {both[0]!r}, and so does the precision; drop it from config")
        # The protocol's inputs are numbers, so a choice can only travel as a setting.
        chosen = {name: value for name, value in request.variables.items() if isinstance(value, str)}
        if both := sorted(chosen.keys() & (settings | self._config).keys()):
            raise ProblemError(
                f"the choice {both[0]!r} is sent in the config, where config or the precision sets that key too; "
                "drop or rename one of them"
            )
        config = self._config | settings | chosen
        own = {**(request.case or {}), **({} if request.seed is None else {"seed": request.seed})}
        for name in (name for name in own if name in config):
            raise ProblemError(
                f"each simulation's {name!r} is sent in the config, which has that key already; drop one"
            )
        return config | own

    async def _inspect(self, request: Request, config: dict[str, Any]) -> None:
        for reply in await self._pool.survey():
            models = [reply.redact(str(name)) for name in _listed(reply, "models")]
            if self._model not in models:
                fix = checks.suggestion(self._model, models)
                raise ProblemError(f"{reply.address} has no model {self._model!r}; {fix}")
        await self._input(request, config, limited=True)
        if self._counted_at is None:
            self._counted_at = config
        sizes = await self._sizes("Output", self._counted_at, limited=True)
        self._positions.check(sizes, self._model)
        self._positions.check_count(sizes, self._model)

    async def _check_sizes(self, given: list[int], config: dict[str, Any], reply: Reply) -> None:
        """Raise unless the positions mean in this reply what they meant when they were counted."""
        if self._counted_at is None:
            self._counted_at = config
        counted = self._known_sizes.get(("Output", encode(self._counted_at)))
        if self._positions.fit(given) and self._positions.hold(counted or given, given):
            return
        declared = await self._sizes("Output", config)
        if given != declared:
            raise EvaluationError(f"the model gave output vectors of sizes {given}, not {declared}; {reply}")
        self._positions.check(given, self._model)
        raise self._positions.shifted(counted or given, given, self._model)

    async def _input(self, request: Request, config: dict[str, Any], limited: bool = False) -> list[list[float]]:
        """Return the variables that are numbers, in their order, cut into the model's input vectors."""
        sizes = await self._sizes("Input", config, limited)
        given = (each for each in request.variables.values() if not isinstance(each, str))
        numbers = [float(number) for each in given for number in getattr(each, "flat", [each])]
        if sum(sizes) != len(numbers):
            besides = " besides the choices, which go into its config" * (len(numbers) < len(request.x))
            raise ProblemError(
                f"model {self._model!r} takes {sum(sizes)} input values but there are {len(numbers)} variables"
                f"{besides}; "
                "give one for each, with equal bounds for those that are to stay fixed"
            )
        values = iter(numbers)
        return [list(itertools.islice(values, size)) for size in sizes]

    async def _sizes(self, side: str, config: dict[str, Any], limited: bool = False) -> list[int]:
        """Return the sizes of the "Input" or "Output" vectors.

        Only one request is made at a time, for a server may start a job to answer it.
        """
        config = {name: 1 if name == "seed" and name not in self._config else each for name, each in config.items()}
        key = side, encode(config)
        if self._asking and key not in self._known_sizes:
            with waiting(f"the sizes of model {self._model!r}", restart=True):
                while self._asking and key not in self._known_sizes:  # noqa: ASYNC110  # a lock would need one loop
                    await anyio.sleep(0.01)
        if key not in self._known_sizes:
            self._asking = True
            try:
                self._known_sizes[key] = await self._ask_sizes(side, config, limited)
            finally:
                self._asking = False
        return self._known_sizes[key]

    async def _ask_sizes(self, side: str, config: dict[str, Any], limited: bool) -> list[int]:
        reply = await self._pool.inquire(f"/{side}Sizes", {"name": self._model, "config": config}, limited)
        key = f"{side.lower()}Sizes"
        sizes = _listed(reply, key)
        if not all(isinstance(size, float) and size.is_integer() and size >= 0 for size in sizes):
            raise ProblemError(f"{key} must be whole numbers; correct the model. {reply}")
        return [int(size) for size in sizes]


def _listed(reply: Reply, key: str) -> list[Any]:
    try:
        body = reply.result()
    except EvaluationError:  # no point was sent, so none is to blame
        raise EvaluatorUnavailableError(f"the server cannot tell its {key}; see its log. {reply}") from None
    if not isinstance(body, dict) or not isinstance(items := body.get(key), list):
        raise ProblemError(f"this is not a UM-Bridge server, for its reply lacks {key!r}; check url. {reply}")
    return items


@dataclass(frozen=True)
class Span:
    """A Span is the position of an output that is an array: a vector, or a slice of it."""

    vector: int
    start: int | None = None
    stop: int | None = None


Position = int | tuple[int, int] | Span
"""A count across all vectors; a vector and a place in it; or a span. Negative numbers count from the end."""


class Positions:
    def __init__(self, outputs: Mapping[str, Any] | None) -> None:
        if outputs is not None and not (isinstance(outputs, Mapping) and outputs):
            raise ProblemError(f"outputs is {checks.shown(outputs)}; give names and positions, as {{ cost = 0 }}")
        self._named = outputs is not None
        self._positions = {
            checks.text("a name in outputs", name): _read(f"outputs.{name}", position)
            for name, position in (outputs or {"cost": 0}).items()
        }

    @property
    def fingerprint(self) -> str:
        return repr(sorted(self._positions.items()))

    def pick(self, vectors: Sequence[Sequence[Any]]) -> dict[str, Any]:
        sizes = [len(vector) for vector in vectors]
        places = {name: _place(position, sizes) for name, position in self._positions.items()}
        return {name: vectors[place[0]][place[1]] for name, place in places.items() if place}

    def fit(self, sizes: list[int]) -> bool:
        return all(_place(position, sizes) for position in self._positions.values())

    def check(self, sizes: list[int], model: str) -> None:
        if not self.fit(sizes) or (sum(sizes) > 1 and not self._named):
            raise ProblemError(
                f"model {model!r} gives {sum(sizes)} output values, in vectors of sizes {sizes}; name those you need "
                "by their positions from 0, as outputs = { cost = 0 }, or by vector and place, as { cost = [0, -1] }. "
                "A whole vector is an array: { stress = { vector = 0 } }"
            )

    def check_count(self, sizes: list[int], model: str) -> None:
        picked = self.pick([range(size) for size in sizes]).values()
        if (count := sum(len(each) if isinstance(each, range) else 1 for each in picked)) > MAX_NUMBERS:
            raise ProblemError(
                f"outputs takes {count:,} numbers from model {model!r}, but one simulation may give {MAX_NUMBERS:,}; "
                "take only a part of a vector, with start and stop"
            )

    def hold(self, counted: list[int], sizes: list[int]) -> bool:
        """Tell whether positions that were counted in vectors of some sizes surely mean the same in those of others."""
        return not self._in_doubt(counted, sizes)

    def shifted(self, counted: list[int], sizes: list[int], model: str) -> ProblemError:
        name = self._in_doubt(counted, sizes)[0]
        return ProblemError(
            f"the output sizes of model {model!r} change with the config, from {counted} to {sizes}, so "
            f"outputs.{name} = {self._positions[name]} may not be the same value in both; give its vector and its "
            f"place in that, as {name} = {list(_place(self._positions[name], counted) or (0, 0))}. "
            "A negative place counts from the end"
        )

    def _in_doubt(self, counted: list[int], sizes: list[int]) -> list[str]:
        def is_sure(position: Position) -> bool:
            if not isinstance(position, int):
                return True
            place = _place(position, counted)
            if place is None or place != _place(position, sizes):
                return False
            vector, index = place  # in a vector that has grown, only the first place is still known
            return counted[vector] == sizes[vector] or (index == 0 and counted[vector] > 1)

        return [name for name, position in self._positions.items() if not is_sure(position)]


def _read(label: str, position: object) -> Position:
    if isinstance(position, Mapping):
        if unknown := [key for key in position if key not in SPAN_KEYS]:
            raise ProblemError(f"{label} has the key {unknown[0]!r}; {checks.suggestion(str(unknown[0]), SPAN_KEYS)}")
        if "vector" not in position or not all(type(number) is int for number in position.values()):
            raise ProblemError(f"{label} is {checks.shown(position)}; give whole numbers, as {{ vector = 1 }}")
        return Span(**position)
    if not isinstance(position, list | tuple):
        return checks.whole(label, position, least=0)
    if len(position) != 2 or not all(type(number) is int for number in position):
        raise ProblemError(f"{label} is {checks.shown(position)}; give a position, or a vector and a place as [1, 0]")
    return position[0], position[1]


def _place(position: Position, sizes: list[int]) -> tuple[int, int | slice] | None:
    if isinstance(position, Span):
        if not -len(sizes) <= position.vector < len(sizes):
            return None
        fits = all(abs(end or 0) <= sizes[position.vector] for end in (position.start, position.stop))
        return (position.vector, slice(position.start, position.stop)) if fits else None
    if isinstance(position, tuple):
        vector, index = position
        return position if -len(sizes) <= vector < len(sizes) and -sizes[vector] <= index < sizes[vector] else None
    for vector, size in enumerate(sizes):
        if position < size:
            return vector, position
        position -= size
    return None
