"""A job's folder holds all that a later process needs to take the job up. Every call here blocks.

ID/input/      the filled templates and the inputs
ID/run/        the job's own copy of those, made anew if the job is requeued
ID/job-T.sh    what is submitted, with the token in its name
ID/command     the submit command, with its resources
ID/token       that of the one submission that may run
ID/submitted   what the submit command printed
ID/started     written by the job as it begins, with its id
ID/ended       and as it ends: each step's exit code, then the size of each file
ID/signalled   in place of that, if a signal has ended it
ID/preempted   or if it was pre-empted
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
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from agps import EvaluatorUnavailableError
from agps.plugin import disk
from agps_queue.dialect import COMMAND_SECONDS, Job
from agps_subprocess import Step

DISCARDED = ".discarded-"


class Ending(NamedTuple):
    codes: list[int]
    sizes: dict[str, int]
    seconds: float


class JobFolder:
    def __init__(self, path: Path) -> None:
        self.path, self.input, self.run = path, path / "input", path / "run"

    def job(self) -> Job | None:
        """Return the submitted job, or None. A submit command that has outlived its caller is waited for."""
        try:
            with (self.path / "submitted").open("rb") as file:
                deadline = time.monotonic() + COMMAND_SECONDS
                while not _lock(file.fileno(), shared=True) and time.monotonic() < deadline:
                    time.sleep(0.05)
                reply = file.read().decode(errors="replace").strip()
        except FileNotFoundError:
            return None
        last = "".join((reply or (self.text("started") if self.has("started") else "")).splitlines()[-1:])
        found = re.search(r"(?<![\w.-])([0-9][\w.-]*)(?:;([\w.-]+))?", last)
        return Job(found[1], found[2] or "", self.path.name) if found else None

    def adopt(self, id: str) -> None:
        """Note the id of a job whose submit command has not told it."""
        (self.path / "submitted").write_text(id)

    @property
    def job_name(self) -> str:
        return f"agps-{self.path.name}-{self.text('token')}"

    def new_token(self) -> str:
        """Write and return a new token, which makes any job that was submitted before end as soon as it starts."""
        (self.path / "token").write_text(token := secrets.token_hex(4))
        for script in self.path.glob("job-*.sh"):
            script.unlink()
        return token

    def write_script(self, text: str) -> Path:
        (script := self.path / f"job-{self.text('token')}.sh").write_bytes(os.fsencode(text))
        script.chmod(0o755)
        return script

    def note_command(self, command: Sequence[str]) -> None:
        (self.path / "command").write_text(ascii(command))

    def is_queued_with_other(self, command: Sequence[str]) -> bool:
        """Tell whether the job is queued under another submit command, with whose resources it might never start."""
        return not self.has("started") and self.text("command").strip() not in ("", ascii(command))

    def submit(self, command: Sequence[str], environment: Mapping[str, str]) -> str:
        """Run the submit command. Return the last lines of its complaint if the job was refused, and else "".

        The command writes the job's id to the folder itself, so no crash can come between the two.
        """
        with (self.path / "submitted").open("wb") as file:
            _lock(file.fileno(), shared=False)
            try:
                done = subprocess.run(
                    command,
                    cwd=self.path,
                    env={**environment, "PWD": str(self.path)},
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
        lines = [line.strip() for line in done.stderr.decode(errors="replace").splitlines() if line.strip()]
        complaint = " ".join(lines[-4:])[-500:]  # a site may print a long banner first
        return "" if self.job() else complaint or f"{command[0]} exited with code {done.returncode}, and gave no job id"

    def has(self, name: str) -> bool:
        """Tell whether the folder has this file. Listing the folder makes NFS forget that the file was missing."""
        with contextlib.suppress(FileNotFoundError):
            return name in os.listdir(self.path)
        return False

    def text(self, name: str, most: int = 2**24) -> str:
        with contextlib.suppress(OSError), (self.path / name).open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - most, 0))
            return file.read().decode(errors="replace")
        return ""

    def last_words(self) -> str:
        """Return the ends of what the programs have printed, which hold the complaints of their launchers."""
        return "\n".join(self.text(f"run/{each.name}", 2**16) for each in sorted(self.run.glob("agps-std[eo]*")))

    def ending(self) -> Ending | None:
        lines = self.text("ended").splitlines() if self.has("ended") and self.has("started") else []
        if lines[-1:] != ["end"]:
            return None
        sizes = {found[2]: int(found[1]) for line in lines[1:] if (found := re.fullmatch(r"\s*([0-9]+) \./(.+)", line))}
        began, ended = ((self.path / name).stat().st_mtime for name in ("started", "ended"))
        return Ending(list(map(int, lines[0].split())), sizes, max(ended - began, 0))

    def missing(self, ending: Ending, is_read: Callable[[str], bool]) -> str | None:
        """Name a file that is to be read, and that has not arrived whole."""
        for name, size in ending.sizes.items():
            if is_read(name):
                try:
                    os.listdir((self.run / name).parent)
                    with (self.run / name).open("rb") as file:  # opening it makes NFS look again
                        if file.seek(0, os.SEEK_END) < size:
                            return name
                except FileNotFoundError:
                    return name
        return None

    def remove(self) -> None:
        """Remove the folder. It is renamed first, so that no crash or dying job leaves half of it under its id."""
        with contextlib.suppress(OSError):
            shutil.rmtree(self.path.rename(self.path.with_name(f"{DISCARDED}{secrets.token_hex(8)}")))


def script_of(
    folder: JobFolder,
    steps: Sequence[Step],
    token: str,
    first: Sequence[str] = (),
    job_id: str = "",
    was_preempted: str = "false",
) -> str:
    """Return a job's shell script. Every word and value is quoted, and none is in a line that the scheduler reads."""
    lines = [
        "#!/bin/sh",
        *first,
        f"cd {shlex.quote(str(folder.path))} || exit 1",
        f'[ "$(cat token)" = {token} ] || exit 0',
        f'rm -rf run ended signalled preempted && cp -RPp input run && echo "{job_id}" > started && cd run || exit 1',
        "trap ': > ../signalled; exit 143' HUP INT TERM USR1 USR2 XCPU",
        "codes=",
        "while :; do",
        *(f"  {line}" for number, step in enumerate(steps) for line in _lines_of(step, is_later=number > 0)),
        "  break",
        "done",
        f"if {was_preempted}; then : > ../preempted; exit 143; fi",
        '{ echo "$codes"; find . -type f -exec wc -c {} +; echo end; } > ../ending && mv ../ending ../ended',
    ]
    return "\n".join(lines) + "\n"


def _lines_of(step: Step, is_later: bool) -> Iterator[str]:
    quoted = list(map(shlex.quote, step.words))
    yield f"( cd {shlex.quote('./' + step.folder)} || exit 126"
    for at, (word, written) in enumerate(zip(step.words, step.written, strict=True)):
        # As without a scheduler, a file in the run's folder comes before its namesake in the project or the path.
        is_replaced = is_later and word != written and not os.path.isabs(written)
        if is_replaced or not (at or os.path.isabs(word)):
            local = shlex.quote("./" * (not at) + (written if is_replaced else word))
            test = "-x" if is_later and not at and "/" not in word else "-f"
            yield f"  word{at}={quoted[at]}; [ -f {local} ] && [ {test} {local} ] && word{at}={local}"
            quoted[at] = f'"$word{at}"'
    yield from (f"  export {shlex.quote(f'{name}={value}')}" for name, value in step.env.items())
    streams = f"< {shlex.quote(step.stdin or '/dev/null')} > {step.stdout} 2> {step.stderr}"
    yield f"  exec {' '.join([*map(shlex.quote, step.launcher), *quoted])} ) {streams}"
    yield 'code=$?; codes="$codes $code"'
    yield f"case $code in {'|'.join(map(str, step.exit_codes))}) ;; *) break ;; esac"


def _lock(descriptor: int, shared: bool) -> bool:
    """Lock a file, or return False if someone else has the lock. A file system without locks counts as free."""
    try:
        disk.lock(descriptor, shared)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True
