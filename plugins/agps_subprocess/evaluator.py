"""The evaluator checks its arguments, and gives each simulation a fresh, filled folder."""

import contextlib
import hashlib
import os
import signal
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path, PurePath
from typing import Any, Literal

import anyio.to_thread
import numpy as np

from agps import AgpsWarning, EvaluationError, ProblemError, Request
from agps.plugin import as_latin_1, checks, placeholder_values
from agps.processes import Cancellation, GuardedEvaluator, run_cancellable, shown_command
from agps_subprocess import failures, scanning
from agps_subprocess.failures import STDOUT, spoken
from agps_subprocess.files import Files
from agps_subprocess.folders import Folders, describe
from agps_subprocess.inputs import Command, as_word, inner_name, is_relative_path
from agps_subprocess.outputs import Output, compiled
from agps_subprocess.references import MOST_CHARACTERS, MOST_FILES, References, Source
from agps_subprocess.scanning import Finding, Value
from agps_subprocess.simulation import Rules, Simulation, Step
from agps_subprocess.templates import Filled, Forms, Placeholders, Templates

AnyPath = str | os.PathLike[str]
Section = tuple[str, str]  # a title and a text
STDIN = "agps-stdin.json"


class SubprocessEvaluator(GuardedEvaluator):
    """Runs a program for each point, in a fresh folder with filled templates.

    Relative paths are taken from the working directory as it is now. docs/subprocess.md describes the arguments.
    """

    runs_here = True
    """A subclass that runs the programs on other machines sets this to False, so that they are not looked for here."""

    def __init__(
        self,
        command: Sequence[AnyPath] | Sequence[Sequence[AnyPath] | Mapping[str, Any]],
        templates: Mapping[str, AnyPath] | None = None,
        output: str | None = None,
        marker: str | None = None,
        *,
        regex: str | None = None,
        json_key: str | None = None,
        occurrence: Literal["first", "last", "all"] = "last",
        outputs: Mapping[str, str | Mapping[str, Any]] | None = None,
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
        stdin_file: AnyPath | None = None,
        links: Sequence[AnyPath] | Mapping[str, AnyPath] = (),
        success_patterns: Sequence[str] = (),
        encoding: str | None = None,
    ) -> None:
        super().__init__(checks.positive("grace", grace))
        self._command = Command(command)
        if stdin not in (None, "json"):
            raise ProblemError(f"stdin is {checks.shown(stdin)}; give 'json', or name a file in stdin_file")
        if stdin and stdin_file is not None:
            raise ProblemError("both stdin and stdin_file are given, but a program has one standard input; drop one")
        self._sends_json = bool(stdin)
        fed = None if stdin_file is None else inner_name("stdin_file", stdin_file)
        self._env = {name: as_word(f"env.{name}", value) for name, value in _table("env", env).items()}
        self._placeholders = Placeholders(delimiters)
        self._command.words = [self._placeholders.respelt(word) for word in self._command.words]

        shared = {"file": STDOUT if output is None else inner_name("output", output), "occurrence": occurrence}
        shared |= {} if encoding is None else {"encoding": encoding}
        wanted = _outputs(outputs, {"marker": marker, "regex": regex, "json_key": json_key}, shared)
        output_files = {inner_name("output", each.file) for each in wanted.values()}
        best, opening = _folder("keep_best", keep_best), self._placeholders.opening
        self._templates = Templates(_table("templates", templates), opening, output_files, best, encoding)
        needed = checks.sequence("success_patterns", success_patterns, "a list of regular expressions")
        patterns = checks.sequence("error_patterns", error_patterns, "a list of regular expressions")
        codes = checks.sequence("exit_codes", exit_codes, "a list of the codes that mean success")
        self._rules = Rules(
            self._command,
            STDIN if stdin else fed,
            wanted,
            [compiled("error_patterns", pattern) for pattern in patterns],
            [checks.whole("an exit code", code, least=0) for code in codes],
            [compiled("success_patterns", pattern) for pattern in needed],
            encoding,
        )

        self._files = Files(self._command, inputs, links, fed, best, self._templates, output_files)
        self._folders = Folders(_folder("workdir", workdir), checks.whole("keep_failed", keep_failed, least=0), best)
        self._forms: dict[frozenset[str], Forms] = {}
        self._referred_to: list[Path] = []
        self._digest: str | None = None
        self._started: set[str] = set()
        settings = (sorted(wanted.items()), patterns, codes, stdin, list(delimiters), version)
        self._settings = repr((*settings, fed) if fed else settings)  # a newer argument counts only if it is given
        self._settings += repr(needed) * bool(needed) + (encoding or "")

    @property
    def fingerprint(self) -> dict[str, str]:
        """Return the fingerprint. Scripts count by contents, not place, so a project can be moved with its cache."""
        words = [None if place in self._files.scripts else word for place, word in enumerate(self._command.words)]
        steps = self._command.split(words)
        folders = repr(self._command.folders) * ({*self._command.folders} != {"."})
        padded = any(field.is_padded for forms in self._forms.values() for field in forms.fields)
        return {
            "the command": repr((steps if len(steps) > 1 else words, sorted(self._env.items()))) + folders,
            **({"the filling of padded placeholders": "to their width"} if padded else {}),
            "the evaluator's settings": self._settings,
            **{f"the template {name}": template.text for name, template in self._templates.items()},
            **self._files.digests(),
        }

    def validate(self, request: Request) -> None:
        if not self.in_use:
            self._templates.refresh(at_home=self._files.home is not None)
            self._files.refresh()
            self._forms, self._digest, self._started = {}, None, set()
        forms, values = self._forms_for(request), placeholder_values(request)
        for field in forms.fields:
            with contextlib.suppress(EvaluationError):  # the fault of this point, which will fail in its turn
                field.text(values)
        cautions = [*self._files.cautions, *forms.cautions, *(() if self._sends_json else forms.unused(request))]
        with contextlib.suppress(EvaluationError):
            command, env, _ = self._fill_forms(request)
            if self.runs_here:
                self._require_programs(command, env)
            cautions += self._follow_references(command, env)
        for caution in dict.fromkeys(cautions):
            warnings.warn(caution, AgpsWarning, stacklevel=1)

    def uses(self) -> Collection[str]:
        """Return the names that placeholders take, as `validate` has found them."""
        names = {name for forms in self._forms.values() for name in forms.names}
        return {*names, *["case.name"] * ("case" in names), *["case.*"] * self._sends_json}

    def provides(self) -> Collection[str]:
        return self._rules.outputs.keys()

    def depends_on(self) -> list[Path]:
        """Return the programs, and the other files that were named when `validate` last looked."""
        return self._referred_to

    def named_files(self, request: Request) -> dict[str, Path]:
        """Return the files whose names this request's case, precision or choices supply."""
        forms, templates = self._forms_for(request), self._templates
        words = forms.supplied(request, in_command=True)
        names = [
            name for name in forms.supplied(request) if name in self._files or os.path.isabs(name) or name in words
        ]
        found = {name: self._files.named(name) for name in names}
        found |= {name: Path(templates[name].path or "") for name in forms.supplied(request) if name in templates}
        return {name: path for name, path in found.items() if path}

    def writes(self) -> list[Path]:
        """Return the folders that the evaluator writes, but for a workdir that holds the project."""
        home = (self._files.home or Path.cwd()).resolve()
        return [folder for folder in self._folders.written if not home.is_relative_to(folder.resolve())]

    async def evaluate(self, request: Request) -> dict[str, Value]:
        return await run_cancellable(lambda cancellation: self._simulate(request, cancellation))

    async def explain(self, request: Request) -> tuple[dict[str, Value], list[Section]]:
        """Simulate as `evaluate` does, but also return titled texts: the commands, templates and outputs' sources."""
        sections: list[Section] = []
        return await run_cancellable(lambda cancellation: self._simulate(request, cancellation, sections)), sections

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

    # For a subclass that runs the programs elsewhere

    def filled(self, label: str, text: str, request: Request) -> str:
        """Fill the placeholders in a text, which an error message calls `label`."""
        values = placeholder_values(request)
        return self._placeholders.parse(text, values, label).fill(values)

    def set_up(self, request: Request, folder: Path) -> list[Step]:
        """Make a new folder with the simulation's templates and inputs, and return what is to be run in it."""
        filled = self._fill_forms(request)
        try:
            folder.mkdir(parents=True)
            self._fill(folder, filled.templates, request)
        except OSError as error:
            raise failures.unusable(folder, error.strerror) from error
        (simulation := Simulation(self._rules, filled.command, filled.env, folder)).mark_copies()
        return simulation.steps()

    def reads(self, name: str) -> bool:
        """Tell whether `collect` needs the file with this path in the simulation's folder."""
        patterns = (output.file.replace("[", "[[]") for output in self._rules.outputs.values())
        return failures.is_stream(name) or any(fnmatchcase(name, pattern) for pattern in patterns)

    def collect(
        self, request: Request, folder: Path, codes: Sequence[int], sections: list[Section] | None = None
    ) -> dict[str, Value]:
        """Read the outputs of steps that have ended with these codes in a shell, or raise the reason for failing."""
        filled, good = self._fill_forms(request), self._rules.exit_codes
        simulation = Simulation(self._rules, filled.command, filled.env, folder)
        signed = (128 - code if 0 < code - 128 < signal.NSIG and code not in good else code for code in codes)
        try:
            self._files.check_links()
            simulation.judge(lambda: next(signed))
            findings = simulation.read()
        except (EvaluationError, OSError) as error:
            raise EvaluationError("\n  ".join(simulation.failure(error))) from None
        if sections is not None:
            sections += _sections_of(self._command, filled, findings, folder)
        return {name: finding.value for name, finding in findings.items()}

    def put_away(self, request: Request, folder: Path, has_failed: bool) -> Path | None:
        """Move a folder to where `keep_failed` or `keep_best` wants it, and return the place of a failed one."""
        if not (has_failed or self._folders.keeps_best):
            return None
        kept = self._folders.create()
        try:
            os.replace(folder, kept)
        except OSError:
            self._folders.discard(kept)
        else:
            if has_failed:
                return kept if self._folders.failed(kept, request) else None
            self._folders.finished(kept, request)
        return None

    def _simulation_digest(self) -> str:
        self._digest = self._digest or hashlib.sha256(ascii(sorted(self.fingerprint.items())).encode()).hexdigest()
        return self._digest

    def _require_programs(self, command: list[str], env: dict[str, str]) -> None:
        for step, (program, *_) in enumerate(self._command.split(command)):
            may_be_built = step and is_relative_path(program)
            if not may_be_built and not self._is_in_folder(PurePath(self._command.folders[step], program)):
                failures.require_program(self._command.label(step), program, env)

    def _is_in_folder(self, path: PurePath) -> bool:
        name = path.as_posix()
        return name in self._templates or name in self._files

    def _follow_references(self, command: list[str], env: dict[str, str]) -> list[str]:
        """Note the files that the simulation may use outside its folder, and return warnings about old ones."""
        scripts, copies = self._files.scripts, list(self._files.copies.values())
        sources = [Source("command", "\n".join(command), runs_programs=True)]
        sources += [Source(f"env.{name}", text) for name, text in env.items() if name.upper() != "PATH"]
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
            words = [
                ("" if place in self._files.scripts else word, self._command.label(self._command.step_of(place)))
                for place, word in enumerate(self._command.words)
            ]
            self._forms[names] = Forms(self._placeholders, names, words, self._env, self._templates)
        return self._forms[names]

    def _fill_forms(self, request: Request) -> Filled:
        filled = self._forms_for(request).fill(request)
        for place, script in self._files.scripts.items():
            filled.command[place] = str(script)
        return filled

    def _simulate(
        self, request: Request, cancellation: Cancellation, sections: list[Section] | None = None
    ) -> dict[str, Value]:
        filled, folder = self._fill_forms(request), self._folders.create()
        simulation, details = Simulation(self._rules, filled.command, filled.env, folder), []
        try:
            try:
                self._fill(folder, filled.templates, request)
                try:
                    simulation.run(self.guard, self._started, cancellation)
                finally:
                    self._files.check_links()
                findings = simulation.read()
                if sections is not None:
                    sections += _sections_of(self._command, filled, findings, folder)
            except (EvaluationError, OSError) as error:
                if cancellation.requested:
                    raise
                details = simulation.failure(error)
        except BaseException:
            self._folders.discard(folder)
            raise
        if details:
            details += [f"run folder: {folder}"] * self._folders.failed(folder, request)
            raise EvaluationError("\n  ".join(details))
        self._folders.finished(folder, request)
        return {name: finding.value for name, finding in findings.items()}

    def _fill(self, folder: Path, texts: dict[str, str], request: Request) -> None:
        self._files.copy_into(folder, self._forms_for(request).supplied(request, in_command=True))
        for name, text in texts.items():
            if "/" in name:
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(self._templates[name].encode(text))
            if (mode := self._templates[name].mode) & 0o100:
                (folder / name).chmod(mode)
        if self._sends_json:
            (folder / STDIN).write_text(describe(request) + "\n")


def _outputs(outputs: Any, cost: dict[str, Any], shared: dict[str, Any]) -> dict[str, Output]:
    """Return the outputs by name. `cost` holds the arguments that describe the cost beside `outputs`."""
    named = {name: Output.of(name, entry, shared) for name, entry in _table("outputs", outputs).items()}
    if named and all(way is None for way in cost.values()):
        return named
    if "cost" in named:
        raise ProblemError("the cost is described both in outputs and beside it; keep one of them")
    return {"cost": Output.of("cost", cost, shared), **named}


def _folder(name: str, value: Any) -> Path | None:
    return None if value is None else Path(as_word(name, value)).expanduser().absolute()


def _table(name: str, value: Any) -> Mapping[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise ProblemError(f"{name} is {checks.shown(value)}; give a table of name = value")
    return value or {}


def _sections_of(command: Command, filled: Filled, findings: Mapping[str, Finding], folder: Path) -> Iterator[Section]:
    for step, words in enumerate(command.split(filled.command)):
        yield command.label(step), shown_command(words)
    if filled.env:
        yield "env", "\n".join(f"{name}={shown_command([value])}" for name, value in filled.env.items())
    for name, text in filled.templates.items():
        yield f"template {name}", as_latin_1(text).removeprefix("\ufeff").replace("\r\n", "\n")
    for name, (value, file, offset, text, line, options) in findings.items():
        place = f"{spoken(file.path.relative_to(folder).as_posix())}, line {line or scanning.line_number(file, offset)}"
        yield f"output {name} = {_shown(value)}, from {place}" + f", with {options}" * bool(options), text


def _shown(value: Value) -> str:
    if not isinstance(value, np.ndarray):
        return f"{value:.12g} {getattr(value, 'unit', '')}".rstrip()
    ends = [f"{each:.12g}" for each in (value if len(value) <= 4 else value[[0, 1, -1]])]
    listed = ", ".join(ends if len(value) <= 4 else [*ends[:2], "...", ends[2]])
    return f"[{listed}] ({len(value):,} number{'s' * (len(value) != 1)})"
