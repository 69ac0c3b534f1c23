"""A simulation depends on files: its inputs, whether copied or linked, and the scripts that its command names."""

import copy
import hashlib
import os
import shutil
import tempfile
import weakref
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path, PurePath
from typing import Any

from agps import EvaluatorUnavailableError, ProblemError
from agps.plugin import disk
from agps.processes import find_program
from agps_subprocess.inputs import Command, Listing, is_relative_path, read_inputs
from agps_subprocess.templates import Templates

SCRIPT_SUFFIXES = frozenset(
    {".bash", ".bat", ".cmd", ".jar", ".jl", ".js", ".lua", ".m"}
    | {".mos", ".pl", ".ps1", ".py", ".r", ".rb", ".sh", ".tcl"}
)


class Files:
    """Files holds a simulation's inputs and scripts. Pickling packs their contents for other machines."""

    def __init__(
        self,
        command: Command,
        inputs: Any,
        links: Any,
        stdin_file: str | None,
        keep_best: Path | None,
        templates: Templates,
        outputs: Collection[str],
    ) -> None:
        """`outputs` holds the names of the files that the outputs are read from."""
        self._command, self._stdin_file, self._keep_best = command, stdin_file, keep_best
        self._templates, self._outputs = templates, outputs
        self._given = {key: list(read_inputs(key, value)) for key, value in (("inputs", inputs), ("links", links))}
        self.home: Path | None = Path.cwd()
        """What relative paths start from. None in a copy that was unpacked."""
        self.cautions: list[str] = []
        self.refresh()

    def refresh(self) -> None:
        """Accept the files as they are now, at the start of a run."""
        if self.home:
            self._list(self.home)
        self._stamps = self._stamp()
        self._digests: dict[Path, str] = {}

    def _list(self, home: Path) -> None:
        inputs, links = listings = copy.deepcopy(self._templates.listing), Listing()
        inputs.skips_problem_files, self._written = False, {*self._templates, *self._outputs}
        for listing, (key, entries) in zip(listings, self._given.items(), strict=True):
            for name, source in entries:
                if not os.path.exists(home / source):
                    raise ProblemError(f"{key} names {source}, which does not exist; mend the path")
                listing.add(name, home / source, self._keep_best)
        self.copies = {name: path for name, path in (inputs.files | links.files).items() if name not in self._written}
        """The inputs, by name in the run's folder. Some of them are only linked."""
        self._linked, inner = set(links.files), inputs.links | links.links
        self._inner_links = {name: target for name, target in inner.items() if name not in self._outputs}
        self._folders = [name for name in (*inputs.folders, *links.folders) if name not in self._written]
        self.scripts: dict[int, Path] = {}
        """The scripts, by place in the command. They run where they lie, since they may need their neighbours."""
        self.cautions = []
        self._find_named(home)
        if self._stdin_file and self._stdin_file not in {*self._written, *self.copies}:
            self._find_stdin_file(home, self._stdin_file)
        self.cautions += [
            f"{name} has the word 'evaluator', so it is taken for a problem file and left out of each run's folder; "
            "if the simulator reads it, name it in templates or inputs"
            for name in inputs.unlikely
            if name not in self._written and name not in self.copies
        ]

    def _find_named(self, home: Path) -> None:
        command = self._command
        # A program that an earlier step names is built by it, so the one in the project is an old one.
        paths = [at for at in command.starts if is_relative_path(command.words[at])]
        built = [at for at in paths if command.earlier_step_with(at) is not None]
        provided = {*self._written, *self.copies, *(command.path_at(place).as_posix() for place in built)}
        for place, path in enumerate(Path(command.path_at(at)) for at in range(len(command.words))):
            if place in command.starts and path.as_posix() not in provided:  # Windows lets one leave out its .exe
                path = path.with_name(Path(find_program(str(home / path)) or path).name) if path.name else path
            if path.as_posix() in provided or not os.path.isfile(home / path):
                continue
            if place in command.starts or path.suffix.lower() in SCRIPT_SUFFIXES or _has_shebang(home / path):
                self.scripts[place] = home / path
            elif not path.anchor:
                if ".." in path.parts:
                    raise ProblemError(
                        f"command names {path}, but runs in a fresh folder; add it to inputs, and name {path.name}"
                    )
                self.copies[path.as_posix()] = home / path
                if (earlier := command.earlier_step_with(place)) is not None:
                    self._caution(path, f"steps {earlier + 1} and {command.step_of(place) + 1} both name")

    def _find_stdin_file(self, home: Path, name: str) -> None:
        has_steps = len(self._command.starts) > 1
        if os.path.isfile(home / name):
            self.copies[name] = home / name
            if has_steps:
                self._caution(name, "stdin_file names")
        elif not has_steps:
            raise ProblemError(f"stdin_file is {name}, but there is no such file; name one of templates or inputs")

    def _caution(self, name: str | Path, who: str) -> None:
        self.cautions.append(
            f"{who} {name}, so the project's {name} is copied into each run's folder; delete it if a step writes it, "
            "and otherwise list it in inputs"
        )

    def __contains__(self, name: str) -> bool:
        return name in self.copies

    def digests(self) -> dict[str, str]:
        named = {f"the input {name}": path for name, path in self.copies.items()}
        named |= {f"the script {path.name} (word {place + 1})": path for place, path in self.scripts.items()}
        self._check_unchanged()
        for name in self._linked & self.copies.keys():  # these are large, so each is read once for a run
            self._digests[self.copies[name]] = self._digests.get(self.copies[name]) or _digest(self.copies[name])
        return {name: self._digests.get(path) or _digest(path) for name, path in named.items()}

    def named(self, name: str) -> Path | None:
        """Return the file that a simulation gets under a name that its case or level supplies, if there is one."""
        if name in self.copies or not self.home:
            return self.copies.get(name)
        return self.home / name if name not in self._written and os.path.isfile(self.home / name) else None

    def _is_plain(self, name: str) -> bool:
        """Tell whether a name is neither one of the links within the run's folder, nor reached through one."""
        parts = (PurePath(name), *PurePath(name).parents) if self._inner_links else ()
        return not any(each.as_posix() in self._inner_links for each in parts)

    def copy_into(self, folder: Path, named: Iterable[str]) -> None:
        """Copy or link the inputs into a folder. Linked folders are made anew, so no new file reaches the original."""
        self._check_unchanged()
        for name in filter(self._is_plain, self._folders):
            (folder / name).mkdir(parents=True, exist_ok=True)
        for name, target in (
            (name, each) for name, each in self._inner_links.items() if (folder / name).parent.is_dir()
        ):
            (folder / name).symlink_to(
                os.path.relpath(folder / target, (folder / name).parent), target in self._folders
            )
        for name, source in ({name: self.named(name) for name in named} | self.copies).items():
            if source is None or not self._is_plain(name) or name.startswith("../") or os.path.isabs(name):
                continue
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            if name in self._linked:
                disk.link(source, folder / name)
            else:
                shutil.copy(source, folder / name)

    def check_links(self) -> None:
        """Check the linked files after a simulation, which may have written through one."""
        for name in self._linked & self.copies.keys():
            if _size_and_date(path := self.copies[name]) != self._stamps[path]:
                raise EvaluatorUnavailableError(
                    f"{path} changed during a simulation, to which links gives the file itself; put it back, and move "
                    "it to inputs if the simulator writes to it"
                )

    def _stamp(self) -> dict[Path, tuple[int, int] | None]:
        paths = (*self.copies.values(), *self.scripts.values())
        return {path: _size_and_date(path) for path in paths}

    def _check_unchanged(self) -> None:
        for path, stamp in self._stamp().items():
            if stamp is None or stamp != self._stamps[path]:
                raise EvaluatorUnavailableError(
                    f"{path} changed during the run, so later results would not fit the earlier ones; "
                    "run again, after putting it back if you want to resume"
                )

    def __getstate__(self) -> dict[str, Any]:
        def packed(paths: Mapping[Any, Path]) -> dict[Any, tuple[str, int, bytes]]:
            return {key: (path.name, path.stat().st_mode, path.read_bytes()) for key, path in paths.items()}

        self._check_unchanged()
        contents = {"copies": packed(self.copies), "scripts": packed(self.scripts)}
        return {
            "contents": contents,
            "folders": self._folders,
            "inner_links": self._inner_links,
            "linked": self._linked,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        home = Path(tempfile.mkdtemp(prefix="agps-files-"))
        weakref.finalize(self, disk.remove, home)
        self.home, self.copies, self.scripts = None, {}, {}
        self._folders, self._inner_links, self._linked = state["folders"], state["inner_links"], state["linked"]
        self.cautions = []
        for attribute, packed in state["contents"].items():
            for key, (name, mode, content) in packed.items():
                # Scripts lie among the inputs, so that they find the modules that were sent along.
                path = getattr(self, attribute)[key] = home / (key if attribute == "copies" else name)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
                path.chmod(mode | 0o600)
        self.refresh()


def _size_and_date(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _has_shebang(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"#!"


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
