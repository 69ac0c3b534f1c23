"""One simulation: fill a fresh folder, run the command in it, read the outputs."""

import contextlib
import os
import shlex
import shutil
import subprocess
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any, Literal

import anyio.to_thread

from agps import AgpsWarning, EvaluationError, ProblemError, Request
from agps.plugin import checks
from agps.processes import Cancellation, GuardedEvaluator, describe_exit, run_cancellable
from agps_subprocess import scanning
from agps_subprocess.files import Files, inner_name
from agps_subprocess.folders import Folders, describe
from agps_subprocess.outputs import STDERR, STDOUT, Output, compiled
from agps_subprocess.templates import Placeholders, Template, placeholder_values

AnyPath = str | os.PathLike[str]
STDIN = "agps-stdin.json"


class SubprocessEvaluator(GuardedEvaluator):
    """Runs a program for each point, in a fresh folder with filled templates.

    Relative paths are taken from the working directory as it is now. docs/subprocess.md describes the arguments.
    """

    def __init__(
        self,
        command: Sequence[AnyPath],
        templates: Mapping[str, AnyPath] | None = None,
        output: str | None = None,
        marker: str | None = None,
        *,
        regex: str | None = None,
        json_key: str | None = None,
        occurrence: Literal["first", "last"] = "last",
        outputs: Mapping[str, str | Mapping[str, str]] | None = None,
        error_patterns: Sequence[str] = (),
        exit_codes: Sequence[int] = (0,),
        inputs: Sequence[AnyPath] | Mapping[str, AnyPath] = (),
        stdin: Literal["json"] | None = None,
        env: Mapping[str, str] | None = None,
        delimiters: Sequence[str] = ("{{", "}}"),
        workdir: AnyPath | None = None,
        keep_failed: int = 5,
        keep_best: AnyPath | None = None,
        grace: float = 2.0,
        version: str | None = None,
    ) -> None:
        super().__init__(checks.positive("grace", grace))
        words = checks.sequence("command", command, 'a list such as ["ngspice", "-b", "in.cir"], for there is no shell')
        self._command = [_word("command", word) for word in words]
        if not words:
            raise ProblemError("command is empty; give the program and its arguments")
        if stdin not in (None, "json"):
            raise ProblemError(f"stdin is {checks.shown(stdin)}; give 'json', or leave it out")
        self._stdin = stdin
        self._env = {name: _word(f"env.{name}", value) for name, value in _table("env", env).items()}
        self._placeholders = Placeholders(delimiters)
        self._templates = {
            inner_name("a name in templates", name): Template(_word(f"templates.{name}", source))
            for name, source in _table("templates", templates).items()
        }

        shared = {"file": STDOUT if output is None else inner_name("output", output), "occurrence": occurrence}
        self._outputs = {name: Output.of(name, entry, shared) for name, entry in _table("outputs", outputs).items()}
        ways = {"marker": marker, "regex": regex, "json_key": json_key}
        if not self._outputs or any(way is not None for way in ways.values()):
            if "cost" in self._outputs:
                raise ProblemError("the cost is described both in outputs and beside it; keep one of them")
            self._outputs = {"cost": Output.of("cost", ways, shared), **self._outputs}
        self._output_files = {inner_name("output", each.file) for each in self._outputs.values()}
        for name in self._output_files & self._templates.keys():
            raise ProblemError(f"{name} is both a template and an output, so a silent crash would be read as a result")
        patterns = checks.sequence("error_patterns", error_patterns, "a list of regular expressions")
        self._error_patterns = [compiled("error_patterns", pattern) for pattern in patterns]
        codes = checks.sequence("exit_codes", exit_codes, "a list of the codes that mean success")
        self._exit_codes = [checks.whole("an exit code", code, least=0) for code in codes]

        self._files = Files(self._command, inputs, {*self._templates, *self._output_files})
        self._folders = Folders(
            _folder("workdir", workdir),
            checks.whole("keep_failed", keep_failed, least=0),
            _folder("keep_best", keep_best),
        )
        self._settings = repr((sorted(self._outputs.items()), patterns, codes, stdin, list(delimiters), version))

    @property
    def fingerprint(self) -> dict[str, str]:
        """Scripts count by their contents, not their place, so a project can be moved with its cache."""
        words = [None if place in self._files.scripts else word for place, word in enumerate(self._command)]
        return {
            "the command": repr((words, sorted(self._env.items()))),
            "the evaluator's settings": self._settings,
            **{f"the template {name}": template.text for name, template in self._templates.items()},
            **self._files.digests(),
        }

    def validate(self, request: Request) -> None:
        if not self.in_use:
            self._files.refresh()
        used: set[str] = set()
        command, env, _ = self._render(request, used)
        program = PurePath(command[0]).as_posix()
        if (
            program not in self._templates
            and program not in self._files
            and not shutil.which(command[0], path=env.get("PATH"))
        ):
            if os.path.isfile(command[0]):
                raise ProblemError(
                    f"command starts with {command[0]}, which is not executable; put its interpreter first"
                )
            fix = "give each argument as its own item" if " " in program else "install it, or give its full path"
            message = f"command starts with {command[0]!r}, but there is no such program; {fix}"
            raise ProblemError(message) from FileNotFoundError(command[0])
        if self._stdin is None and (unused := [name for name in request.variables if name not in used]):
            message = f"no placeholder takes the variable {', '.join(map(repr, unused))}, so it can have no effect"
            warnings.warn(message, AgpsWarning, stacklevel=1)

    async def evaluate(self, request: Request) -> dict[str, float]:
        return await run_cancellable(lambda cancellation: self._simulate(request, cancellation))

    async def note_best(self, request: Request) -> None:
        if self._folders.keeps_best:
            await anyio.to_thread.run_sync(self._folders.promote, request)

    def release(self) -> None:
        self._folders.clear()

    def _render(
        self, request: Request, used: set[str] | None = None
    ) -> tuple[list[str], dict[str, str], dict[str, bytes]]:
        values, fill, scripts = placeholder_values(request), self._placeholders.fill, self._files.scripts
        command = [str(scripts.get(i) or fill(word, values, "command", used)) for i, word in enumerate(self._command)]
        env = {name: fill(text, values, f"env.{name}", used) for name, text in self._env.items()}
        files = {
            name: each.encode(fill(each.text, values, each.source, used)) for name, each in self._templates.items()
        }
        return command, env, files

    def _simulate(self, request: Request, cancellation: Cancellation) -> dict[str, float]:
        command, env, files = self._render(request)
        folder, code = self._folders.create(), None
        try:
            self._fill(folder, files, request)
            code, unfinished = self._execute(command, env, folder, cancellation)
            outputs = self._read(folder, code, unfinished)
        except (EvaluationError, OSError) as error:
            if cancellation.requested:
                self._folders.discard(folder)
                raise
            details = [str(error), f"command: {shlex.join(command)}"]
            details += [f"exit code: {code}"] * (code is not None)
            if (folder / STDERR).exists() and (ending := scanning.tail(folder / STDERR)):
                details.append("end of stderr: " + ending.replace("\n", "\n    "))
            if self._folders.failed(folder, request):
                details.append(f"run folder: {folder}")
            raise EvaluationError("\n  ".join(details)) from None
        except BaseException:
            self._folders.discard(folder)
            raise
        self._folders.finished(folder, request)
        return outputs

    def _fill(self, folder: Path, files: dict[str, bytes], request: Request) -> None:
        self._files.copy_into(folder)
        for name, content in files.items():
            if "/" in name:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
            if (mode := self._templates[name].mode) & 0o100:
                (folder / name).chmod(mode)
        if self._stdin:
            (folder / STDIN).write_text(describe(request) + "\n")

    def _execute(
        self, command: list[str], env: dict[str, str], folder: Path, cancellation: Cancellation
    ) -> tuple[int, bool]:
        """The exit code, and whether the command left processes behind. Files take its output: pipes could hang."""
        program = PurePath(command[0]).as_posix()
        if program in self._templates or program in self._files:
            command = [str(folder / program), *command[1:]]
        with contextlib.ExitStack() as streams:
            stdin = streams.enter_context(open(folder / STDIN, "rb")) if self._stdin else subprocess.DEVNULL
            stdout, stderr = (streams.enter_context(open(folder / name, "wb", 0)) for name in (STDOUT, STDERR))
            tree = self.guard.start(command, env, cwd=folder, stdin=stdin, stdout=stdout, stderr=stderr)
        cancellation.on_request(tree.end)
        code = tree.process.wait()
        interrupted = cancellation.requested
        unfinished = tree.end()
        if interrupted:  # it may have caught the signal, and exited 0 with half a result
            raise EvaluationError("cancelled")
        return code, unfinished

    def _read(self, folder: Path, code: int, unfinished: bool) -> dict[str, float]:
        if code not in self._exit_codes:
            raise EvaluationError(f"the simulator {describe_exit(code)}")
        for pattern in self._error_patterns:
            for name in sorted({STDOUT, STDERR, *self._output_files}):
                if (folder / name).is_file() and (match := scanning.search(folder / name, pattern, last=False)):
                    raise EvaluationError(f"the simulator reported an error: {scanning.line_of(match)}")
        return {name: output.read(folder, unfinished) for name, output in self._outputs.items()}


def _word(name: str, value: Any) -> str:
    if isinstance(value, str | os.PathLike) and "\0" not in (word := os.fspath(value)):
        return word
    raise ProblemError(f"{name} holds {checks.shown(value)}; give text, in quotes")


def _folder(name: str, value: Any) -> Path | None:
    return None if value is None else Path(_word(name, value)).expanduser().absolute()


def _table(name: str, value: Any) -> Mapping[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise ProblemError(f"{name} is {checks.shown(value)}; give a table of name = value")
    return value or {}
