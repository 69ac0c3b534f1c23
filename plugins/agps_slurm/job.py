"""A job's folder, which holds all that a later process needs to take the job up. Every call here blocks.

ID/input/      the filled templates and the inputs
ID/run/        the job's own copy of those, made anew if the job is requeued
ID/job.sh      what is submitted
ID/command     the submit command, with its resources
ID/token       that of the one submission that may run
ID/submitted   what the submit command printed
ID/started     written by the job as it begins
ID/ended       and as it ends: each step's exit code, then the size of each file
ID/failure     the error, once the job has been judged to have failed
"""

import contextlib
import os
import re
import secrets
import shlex
import shutil
import subprocess
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from agps import EvaluatorUnavailableError
from agps.plugin import disk
from agps_slurm.scheduler import COMMAND_SECONDS
from agps_subprocess.failures import Streams, is_stream
from agps_subprocess.simulation import Rules

LOG = "job.log"


class Ending(NamedTuple):
    codes: list[int]
    sizes: dict[str, int]
    seconds: float


class JobFolder:
    def __init__(self, path: Path) -> None:
        self.path, self.input, self.run = path, path / "input", path / "run"

    def job_id(self) -> str | None:
        """None if nothing was submitted. A submit command that has outlived its caller is waited for."""
        try:
            with (self.path / "submitted").open("rb") as file:
                deadline = time.monotonic() + COMMAND_SECONDS
                while not _lock(file.fileno(), shared=True) and time.monotonic() < deadline:
                    time.sleep(0.05)
                last = "".join(file.read().decode(errors="replace").strip().splitlines()[-1:])
        except FileNotFoundError:
            return None
        found = re.search(r"(?<![\w.-])[0-9][\w.-]*", last)
        return found[0] if found else None

    def note_command(self, command: Sequence[str]) -> None:
        (self.path / "command").write_text(ascii(command))

    def is_queued_with_other(self, command: Sequence[str]) -> bool:
        """With the resources that it asked for then, it might never start."""
        return not self.has("started") and self.text("command").strip() not in ("", ascii(command))

    def submit(self, command: Sequence[str], script: str) -> str:
        """Returns its complaint if it was refused.

        The command writes the job's id to the folder itself, so no crash can come between the two. If it is unsure
        whether a submission went through, the new token makes that job end at once.
        """
        token = secrets.token_hex(8)
        (self.path / "token").write_text(token)
        (self.path / "job.sh").write_bytes(os.fsencode(script.replace(_TOKEN, token, 1)))
        (self.path / "job.sh").chmod(0o755)
        with (self.path / "submitted").open("wb") as file:
            _lock(file.fileno(), shared=False)
            try:
                done = subprocess.run(
                    [*command, str(self.path / "job.sh")],
                    cwd=self.path,
                    stdin=subprocess.DEVNULL,
                    stdout=file,
                    stderr=subprocess.PIPE,
                    timeout=COMMAND_SECONDS,
                    start_new_session=True,
                )
            except subprocess.TimeoutExpired:
                return f"{command[0]} timed out"
            except OSError as error:
                raise EvaluatorUnavailableError(f"{command[0]} cannot be started: {error.strerror}") from error
            if done.returncode:
                file.truncate(0)
        complaint = " ".join(done.stderr.decode(errors="replace").split())[:500]
        return (
            "" if self.job_id() else complaint or f"{command[0]} exited with code {done.returncode}, and gave no job id"
        )

    def has(self, name: str) -> bool:
        """Listing the folder makes NFS forget that the file was missing."""
        with contextlib.suppress(FileNotFoundError):
            return name in os.listdir(self.path)
        return False

    def text(self, name: str) -> str:
        with contextlib.suppress(OSError), (self.path / name).open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - 2**24, 0))
            return file.read().decode(errors="replace")
        return ""

    def ending(self) -> Ending | None:
        lines = self.text("ended").splitlines() if self.has("ended") and self.has("started") else []
        if lines[-1:] != ["end"]:
            return None
        sizes = {found[2]: int(found[1]) for line in lines[1:] if (found := re.fullmatch(r"\s*([0-9]+) \./(.+)", line))}
        began, ended = ((self.path / name).stat().st_mtime for name in ("started", "ended"))
        return Ending(list(map(int, lines[0].split())), sizes, max(ended - began, 0))

    def missing(self, ending: Ending, outputs: Collection[str]) -> str | None:
        """A file that is to be read, and that has not arrived whole."""
        patterns = ["*".join(part.replace("[", "[[]") for part in name.split("*")) for name in outputs]
        for name, size in ending.sizes.items():
            if is_stream(name) or any(fnmatchcase(name, pattern) for pattern in patterns):
                try:
                    os.listdir((self.run / name).parent)
                    with (self.run / name).open("rb") as file:  # opening it makes NFS look again
                        if file.seek(0, os.SEEK_END) < size:
                            return name
                except FileNotFoundError:
                    return name
        return None

    def remove(self) -> None:
        """It is renamed first, so that neither a crash nor a dying job leaves half of it under its id."""
        with contextlib.suppress(OSError):
            shutil.rmtree(self.path.rename(self.path.with_name(f"{DISCARDED}{secrets.token_hex(8)}")))


DISCARDED = ".discarded-"
_TOKEN = "@token@"


def script_of(folder: JobFolder, rules: Rules, words: Sequence[str], env: Mapping[str, str]) -> str:
    """Every word and value is quoted, and none of them stands in a line that the scheduler reads."""
    lines = [
        "#!/bin/sh",
        f"#SBATCH --job-name=agps-{folder.path.name}",
        f"#SBATCH --output={LOG}",
        f"token={_TOKEN}",
        f"cd {shlex.quote(str(folder.path))} || exit 1",
        '[ "$(cat token)" = "$token" ] || exit 0',
        "trap 'exit 143' TERM",
        "rm -rf run ended && cp -RPp input run && : > started && cd run || exit 1",
        "codes=",
        "while :; do",
        *(f"  {line}" for line in _steps(folder, rules, words, env)),
        "  break",
        "done",
        '{ echo "$codes"; find . -type f -exec wc -c {} +; echo end; } > ../ending && mv ../ending ../ended',
    ]
    return "\n".join(lines) + "\n"


def _steps(folder: JobFolder, rules: Rules, words: Sequence[str], env: Mapping[str, str]) -> Iterator[str]:
    command = rules.command
    steps = zip(command.split(words), command.split(command.words), Streams.of_steps(len(command.starts)), strict=True)
    settings = [shlex.quote(f"{name}={value}") for name, value in env.items()]
    for step, (filled, given, streams) in enumerate(steps):
        stdin = shlex.quote(rules.stdin) if rules.stdin and step == len(command.starts) - 1 else "/dev/null"
        quoted = list(map(shlex.quote, filled))
        yield f"( cd {shlex.quote('./' + command.folders[step])} || exit 126"
        for at, (word, written) in enumerate(zip(filled, given, strict=True)):
            # As without a scheduler, a file in the run's folder comes before its namesake in the project or the path.
            is_replaced = step and word != written and not os.path.isabs(written)
            if is_replaced or not (at or os.path.isabs(word)):
                local = shlex.quote("./" * (not at) + (written if is_replaced else word))
                test = "-x" if step and not at and "/" not in word else "-f"
                yield f"  word{at}={quoted[at]}; [ -f {local} ] && [ {test} {local} ] && word{at}={local}"
                quoted[at] = f'"$word{at}"'
        yield from (f"  export {each}" for each in settings)
        yield f"  exec {' '.join(quoted)} ) < {stdin} > {streams.stdout} 2> {streams.stderr}"
        yield 'code=$?; codes="$codes $code"'
        yield f"case $code in {'|'.join(map(str, rules.exit_codes))}) ;; *) break ;; esac"


def _lock(descriptor: int, shared: bool) -> bool:
    """False if someone else has it. A file system without locks counts as free."""
    try:
        disk.lock(descriptor, shared)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True
