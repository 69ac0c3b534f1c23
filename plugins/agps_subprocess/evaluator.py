"""One simulation: fill a fresh folder, run the command in it, read the outputs."""

import contextlib
import hashlib
import os
import shlex
import subprocess
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any, Literal

import anyio.to_thread

from agps import AgpsWarning, EvaluationError, ProblemError, Request
from agps.plugin import checks
from agps.processes import Cancellation, GuardedEvaluator, describe_exit, run_cancellable
from agps_subprocess import machine, scanning
from agps_subprocess.files import Files
from agps_subprocess.folders import Folders, describe
from agps_subprocess.forms import Filled, Forms
from agps_subprocess.inputs import inner_name
from agps_subprocess.outputs import STDERR, STDOUT, Output, compiled
from agps_subprocess.placeholders import Placeholders, placeholder_values
from agps_subprocess.reasons import LastWords
from agps_subprocess.references import MOST_CHARACTERS, MOST_FILES, References, Source
from agps_subprocess.templates import Template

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

        best = _folder("keep_best", keep_best)
        self._files = Files(self._command, inputs, {*self._templates, *self._output_files}, best)
        self._folders = Folders(_folder("workdir", workdir), checks.whole("keep_failed", keep_failed, least=0), best)
        self._forms: dict[frozenset[str], Forms] = {}
        self._referred_to: list[Path] = []
        self._digest: str | None = None
        self._has_run = False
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
            for template in self._templates.values():
                template.refresh()
            self._forms, self._digest, self._has_run = {}, None, False
        forms, values = self._forms_for(request), placeholder_values(request)
        for field in forms.fields:
            with contextlib.suppress(EvaluationError):  # the fault of this point, which will fail in its turn
                field.text(values)
        doubts = [*forms.doubts, *(() if self._stdin else forms.unused(request))]
        with contextlib.suppress(EvaluationError):
            command, env, _ = self._fill_forms(request)
            if not self._is_in_folder(command[0]):
                machine.require_program(command[0], env.get("PATH"))
            doubts += self._follow_references(command, env)
        for doubt in dict.fromkeys(doubts):
            warnings.warn(doubt, AgpsWarning, stacklevel=1)

    def depends_on(self) -> list[Path]:
        """The programs, and the other files that were named when `validate` last looked."""
        return self._referred_to

    def writes(self) -> list[Path]:
        """A workdir that holds the project is not the evaluator's own."""
        home = (self._files.home or Path.cwd()).resolve()
        return [folder for folder in self._folders.written if not home.is_relative_to(folder.resolve())]

    async def evaluate(self, request: Request) -> dict[str, float]:
        return await run_cancellable(lambda cancellation: self._simulate(request, cancellation))

    async def note_best(self, request: Request) -> None:
        if self._folders.keeps_best:
            with contextlib.suppress(OSError):  # a full disk must not cost the answer; `review` will tell
                await anyio.to_thread.run_sync(lambda: self._folders.promote(request, self._simulation_digest()))

    def review(self, request: Request) -> list[str]:
        stale = self._folders.staleness(request, self._simulation_digest()) if self._folders.keeps_best else []
        try:
            return [*self._forms_for(request).roundings(request), *stale]
        except EvaluationError as fault:  # the answer is a stored one
            return [str(fault), *stale]

    def release(self) -> None:
        self._folders.clear()

    def _simulation_digest(self) -> str:
        self._digest = self._digest or hashlib.sha256(ascii(sorted(self.fingerprint.items())).encode()).hexdigest()
        return self._digest

    def _is_in_folder(self, word: str) -> bool:
        name = PurePath(word).as_posix()
        return name in self._templates or name in self._files

    def _follow_references(self, command: list[str], env: dict[str, str]) -> list[str]:
        """Note what the simulation may use outside its folder. Returns warnings about old files among that."""
        scripts, copies = self._files.scripts, list(self._files.copies.values())
        sources = [Source("command", "\n".join(command), runs_programs=True)]
        sources += [Source(f"env.{name}", text) for name, text in env.items() if name != "PATH"]
        sources += [Source.of(script, runs_in_place=True) for script in scripts.values()]
        for template in self._templates.values():
            text = template.text[:MOST_CHARACTERS]
            sources.append(Source(template.source, text, runs_programs=text.startswith("#!")))
        sources += [Source.of(copy, runs_in_place=False) for copy in copies[: MOST_FILES // 2]]
        references = References(sources, env, self._files.home or Path.cwd())
        self._referred_to = sorted(references.paths - {*scripts.values(), *copies})
        return list(references.ways_back(self._templates))

    def _forms_for(self, request: Request) -> Forms:
        names = frozenset(placeholder_values(request))
        if names not in self._forms:
            words = ["" if place in self._files.scripts else word for place, word in enumerate(self._command)]
            self._forms[names] = Forms(self._placeholders, names, words, self._env, self._templates)
        return self._forms[names]

    def _fill_forms(self, request: Request) -> Filled:
        filled = self._forms_for(request).fill(request)
        for place, script in self._files.scripts.items():
            filled.command[place] = str(script)
        return filled

    def _simulate(self, request: Request, cancellation: Cancellation) -> dict[str, float]:
        command, env, texts = self._fill_forms(request)
        folder, code = self._folders.create(), None
        try:
            try:
                self._fill(folder, texts, request)
                code, unfinished = self._execute(command, env, folder, cancellation)
                machine.check_room(folder)
                outputs = self._read(folder, code, unfinished)
            except (EvaluationError, OSError) as error:
                if cancellation.requested:
                    raise
                details = self._explain(error, command, code, folder)
            else:
                details = []
        except BaseException:
            self._folders.discard(folder)
            raise
        if details:
            details += [f"run folder: {folder}"] * self._folders.failed(folder, request)
            raise EvaluationError("\n  ".join(details))
        self._folders.finished(folder, request)
        return outputs

    def _explain(self, error: Exception, command: list[str], code: int | None, folder: Path) -> list[str]:
        words, said = LastWords(folder), str(error)
        machine.check_not_exhausted(error, [*words.stderr[-20:], *words.stdout[-20:]], folder)
        has_crashed = code is not None and code not in self._exit_codes
        if has_crashed and (reason := words.reason()):
            said += f": {reason}"
        details = [said, f"command: {shlex.join(command)}", *[f"exit code: {code}"] * (code is not None)]
        return details + words.details(said, with_stdout=has_crashed or not said.startswith("standard output"))

    def _fill(self, folder: Path, texts: dict[str, str], request: Request) -> None:
        self._files.copy_into(folder)
        for name, text in texts.items():
            if "/" in name:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(self._templates[name].encode(text))
            if (mode := self._templates[name].mode) & 0o100:
                (folder / name).chmod(mode)
        if self._stdin:
            (folder / STDIN).write_text(describe(request) + "\n")

    def _execute(
        self, command: list[str], env: dict[str, str], folder: Path, cancellation: Cancellation
    ) -> tuple[int, bool]:
        """The exit code, and whether the command left processes behind. Files take its output: pipes could hang."""
        words = [str(folder / command[0]), *command[1:]] if self._is_in_folder(command[0]) else command
        with contextlib.ExitStack() as streams:
            stdin = streams.enter_context(open(folder / STDIN, "rb")) if self._stdin else subprocess.DEVNULL
            stdout, stderr = (streams.enter_context(open(folder / name, "wb", 0)) for name in (STDOUT, STDERR))
            try:
                tree = self.guard.start(words, env, cwd=folder, stdin=stdin, stdout=stdout, stderr=stderr)
            except OSError as error:
                machine.blame_start(command[0], error, self._has_run)
        self._has_run = True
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
        for name in sorted({STDOUT, STDERR, *self._output_files}) if self._error_patterns else ():
            line = scanning.first_line_with(folder / name, self._error_patterns) if (folder / name).is_file() else None
            if line is not None:
                raise EvaluationError(f"the simulator reported an error: {line}")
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
