"""A Simulation runs the steps in its folder, reads the outputs, and says what went wrong."""

import contextlib
import os
import re
import subprocess
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import NamedTuple

import numpy as np

from agps import EvaluationError
from agps.plugin import MAX_NUMBERS, disk
from agps.processes import Cancellation, ProcessGuard, describe_exit, shown_command
from agps_subprocess import failures, scanning
from agps_subprocess.failures import OutputTail, Streams
from agps_subprocess.inputs import Command, is_relative_path
from agps_subprocess.outputs import COPIED_IN, Output
from agps_subprocess.scanning import Finding, TextFile


@dataclass(frozen=True)
class Rules:
    """Rules holds what all simulations of an evaluator share."""

    command: Command
    stdin: str | None  # the file in the run's folder that the last step reads
    outputs: Mapping[str, Output]
    error_patterns: Sequence[re.Pattern[str]]
    exit_codes: Collection[int]
    success_patterns: Sequence[re.Pattern[str]]
    encoding: str | None  # of all that the program writes, unless an output has its own


class Step(NamedTuple):
    """A Step is one program of a simulation. Its files are named from the simulation's folder."""

    words: list[str]
    written: list[str]  # before placeholders were filled and scripts were given their paths
    folder: str
    env: Mapping[str, str]
    stdin: str | None
    stdout: str
    stderr: str
    exit_codes: Collection[int]  # that mean success
    launcher: Sequence[str] = ()  # words that go before the program


class Simulation:
    def __init__(self, rules: Rules, words: Sequence[str], env: Mapping[str, str], folder: Path) -> None:
        self._rules, self._env, self._folder = rules, env, folder
        self._steps = rules.command.split(words)
        self._streams = Streams.of_steps(len(self._steps))
        self._step = 0
        self._code: int | None = None
        self._unfinished = False  # a step left processes behind
        self._has_run = False

    def run(self, guard: ProcessGuard, started: set[str], cancellation: Cancellation) -> None:
        """Run all steps. `started` holds the programs that earlier simulations could start, and is added to."""
        self.mark_copies()
        self.judge(lambda: self._execute(guard, started, cancellation))

    def steps(self) -> list[Step]:
        command, fed = self._rules.command, [*[None] * (len(self._steps) - 1), self._rules.stdin]
        parts = zip(self._steps, command.split(command.words), command.folders, fed, self._streams, strict=True)
        return [
            Step(words, written, folder, self._env, stdin, *streams, self._rules.exit_codes)
            for words, written, folder, stdin, streams in parts
        ]

    def mark_copies(self) -> None:
        """Date the copies, so that no file that was there before is taken for an output."""
        for path in (path for output in self._rules.outputs.values() for path in output.matches_in(self._folder)):
            disk.set_date(path, COPIED_IN)

    def judge(self, next_code: Callable[[], int]) -> None:
        """Raise EvaluationError at the first step that has failed. `next_code` gives each step's exit code."""
        for step, streams in enumerate(self._streams):
            self._step, self._code = step, None
            self._code = next_code()
            failures.check_room(self._folder)
            if self._code not in self._rules.exit_codes:
                raise EvaluationError(f"{self._who} {describe_exit(self._code)}")
            self._check_for_errors(sorted({*streams, *(self._output_files() if self._is_last else ())}))
        self._check_for_success()
        self._has_run = True

    def read(self) -> dict[str, Finding]:
        findings, room = {}, MAX_NUMBERS
        for name, output in self._rules.outputs.items():
            findings[name] = output.find(self._folder, self._unfinished, self._streams[:-1], room)
            room -= np.size(findings[name].value)
        return findings

    def failure(self, error: Exception) -> list[str]:
        """Return the lines of a failure's message, or raise EvaluatorUnavailableError if the machine is at fault."""
        files = [self._text(name) for name in self._output_files() if not failures.is_stream(name)]
        words, said = OutputTail(map(self._text, self._streams[self._step]), files), str(error)
        failures.check_not_exhausted(error, [*words.stderr[-20:], *words.stdout[-20:]], self._folder)
        has_crashed = self._code is not None and self._code not in self._rules.exit_codes
        if has_crashed and (reason := words.reason()):
            said += f": {reason}"
        shown = self._steps if self._has_run else [self._steps[self._step]]
        details = [said, *(f"command: {shown_command(step)}" for step in shown)]
        details += [f"exit code: {self._code}"] * (self._code is not None)
        return details + words.details(said, with_stdout=has_crashed or not said.startswith("standard output"))

    @property
    def _is_last(self) -> bool:
        return self._step == len(self._steps) - 1

    @property
    def _cwd(self) -> Path:
        return self._folder / self._rules.command.folders[self._step]

    @property
    def _who(self) -> str:
        if len(self._steps) == 1:
            return "the simulator"
        return f"step {self._step + 1} ({PurePath(self._steps[self._step][0]).name})"

    def _execute(self, guard: ProcessGuard, started: set[str], cancellation: Cancellation) -> int:
        """Run the current step, and return its exit code. Files take the output, for pipes could hang."""
        words, folder = self._words(), self._folder
        if cancellation.requested:
            raise EvaluationError("cancelled")
        name = self._rules.stdin if self._is_last else None
        if name and not (folder / name).is_file():
            raise EvaluationError(f"no step wrote {name}, which stdin_file gives to {self._who}")
        program, cwd = self._steps[self._step][0], self._cwd
        if not cwd.is_dir():
            raise EvaluationError(f"{self._who} is to run in {cwd.relative_to(folder)}, but there is no such folder")
        with contextlib.ExitStack() as files:
            stdin = files.enter_context(open(folder / name, "rb")) if name else subprocess.DEVNULL
            stdout, stderr = (files.enter_context(open(folder / each, "wb", 0)) for each in self._streams[self._step])
            try:
                tree = guard.start(words, self._env, cwd=cwd, stdin=stdin, stdout=stdout, stderr=stderr)
            except OSError as error:
                if self._step and is_relative_path(program) and not (cwd / program).exists():
                    raise EvaluationError(f"no earlier step wrote {program}, which is {self._who}") from None
                failures.blame_start(self._rules.command.label(self._step), program, error, program in started)
        started.add(program)
        cancellation.on_request(tree.end)
        code = tree.process.wait()
        interrupted = cancellation.requested
        self._unfinished |= tree.end()
        if interrupted:  # it may have caught the signal, and exited 0 with half a result
            raise EvaluationError("cancelled")
        return code

    def _words(self) -> list[str]:
        """Return the step's words. A file that an earlier step has made comes before its namesake in the project."""
        words, command = self._steps[self._step], self._rules.command
        for place, given in enumerate(command.split(command.words)[self._step] if self._step else ()):
            if words[place] != given and not os.path.isabs(given) and os.path.isfile(self._cwd / given):
                words[place] = given
        here = self._cwd / words[0]
        is_here = os.path.isfile(here) and (not self._step or is_relative_path(words[0]) or os.access(here, os.X_OK))
        return [str(here), *words[1:]] if is_here and not os.path.isabs(words[0]) else words

    def _text(self, name: str) -> TextFile:
        return TextFile(self._folder / name, self._rules.encoding)

    def _output_files(self) -> list[str]:
        """Return the names of the output files that exist."""
        names = set()
        for output in self._rules.outputs.values():
            with contextlib.suppress(EvaluationError):  # reading it will say so
                names.add(output.file_in(self._folder))
        return sorted(name for name in names if (self._folder / name).is_file())

    def _check_for_success(self) -> None:
        for pattern in self._rules.success_patterns:
            names = dict.fromkeys(
                [*(name for streams in self._streams[::-1] for name in streams), *self._output_files()]
            )
            if all(scanning.first_line_with(self._text(name), [pattern]) is None for name in names):
                raise EvaluationError(f"neither the output files nor any step printed {pattern.pattern!r}")

    def _check_for_errors(self, names: Sequence[str]) -> None:
        for file in map(self._text, names if self._rules.error_patterns else ()):
            if file.path.is_file() and (line := scanning.first_line_with(file, self._rules.error_patterns)) is not None:
                raise EvaluationError(f"{self._who} reported an error: {line}")
