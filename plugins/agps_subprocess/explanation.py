"""What went into one simulation and what was read from it, as titled texts for a person to check."""

import shlex
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from agps.plugin import as_latin_1
from agps_subprocess import scanning
from agps_subprocess.forms import Filled
from agps_subprocess.places import Finding, Value
from agps_subprocess.steps import Command
from agps_subprocess.streams import spoken

Section = tuple[str, str]


def sections(command: Command, filled: Filled, findings: Mapping[str, Finding], folder: Path) -> Iterator[Section]:
    for step, words in enumerate(command.split(filled.command)):
        yield command.label(step), shlex.join(words)
    if filled.env:
        yield "env", "\n".join(f"{name}={shlex.quote(value)}" for name, value in filled.env.items())
    for name, text in filled.templates.items():
        yield f"template {name}", as_latin_1(text).removeprefix("\ufeff").replace("\r\n", "\n")
    for name, (value, path, offset, text, line) in findings.items():
        place = f"{spoken(path.relative_to(folder).as_posix())}, line {line or scanning.line_number(path, offset)}"
        yield f"output {name} = {_shown(value)}, from {place}", text


def _shown(value: Value) -> str:
    if not isinstance(value, np.ndarray):
        return f"{value:.12g} {getattr(value, 'unit', '')}".rstrip()
    ends = [f"{each:.12g}" for each in (value if len(value) <= 4 else value[[0, 1, -1]])]
    listed = ", ".join(ends if len(value) <= 4 else [*ends[:2], "...", ends[2]])
    return f"[{listed}] ({len(value):,} number{'s' * (len(value) != 1)})"
