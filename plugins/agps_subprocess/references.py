"""This module guesses generously what the command, scripts and templates refer to outside the run's folder."""

import os
import re
import tempfile
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from agps.plugin import detect_encoding
from agps.processes import find_program
from agps_subprocess.files import SCRIPT_SUFFIXES

MOST_FILES, MOST_CHARACTERS, MOST_WORDS = 200, 2**18, 1000  # that are read, in each file, and looked up for each
_OWN_PLACE = re.compile(
    r"__file__|sys\.path\[0\]|(?:dirname|realpath|readlink|abspath|Path)\b.{0,20}(?:\$\{?0|argv\[0\])|\$\{0%|"
    r"BASH_SOURCE|%~dp0|PSScriptRoot|__DIR__|__dir__|__FILE__|__dirname|mfilename|FindBin|info script|--file="
)
_WORD = re.compile(r"""[^\s"'`=,;:()<>|&\[\]]+""")
_QUOTED_OR_DRIVE = re.compile(r"""(?<=["'])[^"'\n]*[/\\][^"'\n]*(?=["'])|\b[A-Za-z]:[/\\][^\s"']+""")
_SYSTEM = re.compile(r"/(?:dev|proc|sys|run)(?:/|$)|/[^/]*$|/usr/(?:local/)?[^/]*$|/var/[^/]*$|\w:/(?i:windows.*)?$")


class Source(NamedTuple):
    label: str
    text: str
    script: Path | None = None
    """The script's path, if it runs where it lies."""
    runs_programs: bool = False

    @classmethod
    def of(cls, path: Path, runs_in_place: bool) -> "Source":
        try:
            with path.open("rb") as file:
                data = file.read(MOST_CHARACTERS)
        except OSError:
            data = b""
        text = data.decode(detect_encoding(data), "replace")
        is_script = path.suffix.lower() in SCRIPT_SUFFIXES or text.startswith("#!")
        return cls(path.name, "" if "\0" in text else text, path if runs_in_place else None, is_script)


class References:
    def __init__(self, sources: Iterable[Source], env: Mapping[str, str], home: Path) -> None:
        self._env, self._home = {**os.environ, **env}, home
        self._sources: list[Source] = []
        self.paths: set[Path] = set()
        waiting = deque(sources)
        while waiting and len(self._sources) < MOST_FILES:
            self._sources.append(source := waiting.popleft())
            for path in sorted(set(self._named_in(source)) - self.paths):
                self.paths.add(path)
                if path.suffix.lower() in SCRIPT_SUFFIXES and os.path.isfile(path):
                    waiting.append(Source.of(path, runs_in_place=True))

    def ways_back(self, names: Collection[str]) -> Iterator[str]:
        """Yield warnings about texts that lead to a project's file where its namesake in the run's folder is meant."""
        for source in self._sources:
            knows_its_place = source.script and _OWN_PLACE.search(source.text)
            for folder in dict.fromkeys([source.script.parent if source.script else self._home, self._home]):
                goes_there = re.search(rf"{re.escape(str(folder))}/?(?![^\s\"';&)])", source.text)
                for old in (folder / name for name in names if os.path.isfile(folder / name)):
                    if str(old) in source.text or knows_its_place or (goes_there and source.runs_programs):
                        yield (
                            f"{source.label} refers to {'its own folder' if knows_its_place else folder}, so it may "
                            f"use {old} and not this simulation's {old.name}; let it open {old.name} in the working "
                            "directory, and delete or rename the other"
                        )

    def _named_in(self, source: Source) -> Iterator[Path]:
        text = re.sub(r"\$\{?(\w+)\}?", lambda name: self._env.get(name[1], "")[:500] or " ", source.text)
        text = re.sub(r"%(\w+)%", lambda name: self._env.get(name[1].upper(), name[0])[:500], text)
        wholes = [*_QUOTED_OR_DRIVE.findall(text), *re.findall(r"(?m)^/.* .*", text)[:MOST_WORDS], text[:500]]
        for path in filter(os.path.exists, [whole for whole in wholes if " " in whole][:MOST_WORDS]):
            text = text.replace(path, " ")  # or /home/study would be taken from "/home/study 2/run.sh"
        words = list(dict.fromkeys([*wholes, *_WORD.findall(text)]))
        for word in [word for word in words if os.path.isabs(word) or word.startswith("~/")][:MOST_WORDS]:
            name = re.sub("^//", "/", os.path.normpath(os.path.expanduser(word)))  # normpath keeps two slashes
            if self._may_matter(path := Path(name)):
                yield path
        names = [word for word in words if re.match(r"[./]*[^\W\d]", word) and len(word) < 200][:MOST_WORDS]
        if source.runs_programs:
            programs = (find_program(name, self._env) for name in names if not os.path.dirname(name))
            yield from (Path(program).absolute() for program in programs if program)
        if script := source.script:
            modules = [name.strip(".").replace(".", "/") for name in names]
            nearby = [module + ending for module in modules for ending in (script.suffix, "/__init__.py") if ending]
            nearby += [name.lstrip("/") for name in names if _OWN_PLACE.search(source.text) or script.suffix in name]
            paths = (os.path.normpath(script.parent / name.lstrip("/")) for name in nearby)
            yield from map(Path, filter(os.path.isfile, paths))

    def _may_matter(self, path: Path) -> bool:
        """Tell whether a path may affect the simulation. Folders such as /tmp or home do not, and always change."""
        if os.path.isfile(path):
            return path.parts[1] not in ("dev", "proc", "sys", "run")
        is_common = path in (*self._home.parents, Path(os.path.expanduser("~")), Path(tempfile.gettempdir()))
        return os.path.isdir(path) and not is_common and not _SYSTEM.match(path.as_posix())
