"""A Dialect holds what differs between schedulers: commands, options and messages. Every call that asks one blocks.

The states of jobs have SLURM's names, into which each dialect translates its own.
"""

import os
import re
import shlex
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from agps import ProblemError
from agps.plugin import checks
from agps_subprocess import as_word

COMMAND_SECONDS = 120.0
LOG = "job.log"

RUNNING = {"RUNNING", "COMPLETING"}
QUEUED = {"PENDING", "CONFIGURING", "SUSPENDED", "STOPPED", "SPECIAL_EXIT", "EXPEDITING"}
QUEUED |= {"REQUEUED", "REQUEUE_FED", "REQUEUE_HOLD", "RESV_DEL_HOLD"}
INTERRUPTED = {"PREEMPTED", "NODE_FAIL", "BOOT_FAIL", "REVOKED"}  # by no fault of the point
UNKNOWN = "UNKNOWN"  # the scheduler has forgotten it
STUCK = "STUCK"  # it cannot start, and stays in the queue until it is cancelled
ENDED = {"COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "DEADLINE", "OUT_OF_MEMORY", UNKNOWN, *INTERRUPTED}


class Job(NamedTuple):
    id: str
    cluster: str
    simulation: str  # the id of its request, which is in its name and is that of its folder


class Row(NamedTuple):
    """A Row is a job as the scheduler lists it. Its name is None if the status command gives none."""

    id: str
    state: str
    reason: str = ""
    name: str | None = None
    folder: str = ""

    def is_about(self, job: Job) -> bool:
        """Tell whether this row describes the job, whose id may have passed to another."""
        is_named = self.name is None or f"{self.name}-".startswith(f"agps-{job.simulation}-")
        return self.id == job.id and (is_named or self.folder.endswith(f"/{job.simulation}"))


class SchedulerError(Exception):
    """The scheduler has given no answer. The message holds its words."""


class Dialect(ABC):
    PROGRAMS: ClassVar[Mapping[str, Sequence[str]]]  # for submit, status and cancel
    JOB_ID: ClassVar[str]  # the variable that holds it inside a job
    OWN_OPTIONS: ClassVar[Collection[str]]  # that agps sets itself, or cannot follow
    LIMITS: ClassVar[Mapping[str, str]]  # the resources for "time" and "memory"

    # Regular expressions:
    MISLEADING: ClassVar[str] = "(?!)"  # variables that would change what the commands do
    INHERITED: ClassVar[str] = "(?!)"  # variables that describe the job that agps itself runs in
    FINAL_REFUSAL: ClassVar[str]
    TRANSIENT_REFUSAL: ClassVar[str]
    NOTICES: ClassVar[Mapping[str, str]] = {}  # by the state that it means: what the scheduler writes in a job's log

    def __init__(self, commands: Mapping[str, Sequence[str]]) -> None:
        """`commands` holds the scheduler's commands that the user has replaced."""
        self.commands, self._replaced = {**self.PROGRAMS, **commands}, set(commands)

    @property
    def lists_names(self) -> bool:
        return "status" not in self._replaced

    def environment(self) -> dict[str, str]:
        dropped = f"{self.MISLEADING}|{self.INHERITED}" if self.JOB_ID in os.environ else self.MISLEADING
        return {name: value for name, value in os.environ.items() if not re.fullmatch(dropped, name)}

    def options(self, resources: Any) -> list[str]:
        """Turn the resources into arguments of the submit command, where no value can become another option."""
        if resources is not None and not isinstance(resources, Mapping):
            example = f'{{ {self.LIMITS["time"]} = "1:30:00" }}'
            raise ProblemError(f"resources is {checks.shown(resources)}; give a table such as {example}")
        options: list[str] = []
        for key, value in (resources or {}).items():
            if (name := self._name_of(str(key))) in self.OWN_OPTIONS:
                raise ProblemError(f"resources has {key!r}, which agps sets itself or cannot follow; leave it out")
            text = str(value) if checks.is_number(value) else value
            options += self._option(name, value if isinstance(value, bool) else as_word(f"resources.{key}", text))
        return options

    def _name_of(self, key: str) -> str:
        if not re.fullmatch(r"[A-Za-z][\w.-]*", name := key.removeprefix("-")):
            program = self.PROGRAMS["submit"][0]
            raise ProblemError(f"resources has {key!r}; give a name that {program} takes, like {self.LIMITS['time']}")
        return name

    @abstractmethod
    def _option(self, name: str, value: str | bool) -> Sequence[str]: ...

    @abstractmethod
    def submission(self, options: Sequence[str], name: str, script: str) -> list[str]:
        """Return the command that submits this script under this name, when it is run in the script's folder."""

    def directives(self, name: str) -> list[str]:
        """Return the lines at the top of a job's script."""
        return []

    def was_preempted(self) -> str:
        """Return a shell test with which a job finds out at its end that it was pre-empted."""
        return "false"

    def listing(self, cluster: str, ids: Collection[str]) -> list[Row]:
        """List the user's jobs. Any of `ids` that is not among them is asked for by itself."""
        if not self.lists_names:
            rows = (map(str.strip, line.split("|", 2)) for line in self._ask("status").splitlines() if "|" in line)
            return [Row(id, state.upper().partition(" ")[0], "".join(reason)) for id, state, *reason in rows]
        listed = list(self._list(cluster))
        absent = sorted({*ids} - {row.id for row in listed})
        return [*listed, *(self._look_up(cluster, absent) if absent else ())]

    @abstractmethod
    def _list(self, cluster: str) -> Iterator[Row]: ...

    @abstractmethod
    def _look_up(self, cluster: str, ids: Sequence[str]) -> Iterator[Row]: ...

    def cancel(self, cluster: str, ids: Sequence[str]) -> None:
        self._ask("cancel", *ids)

    def _ask(self, command: str, *words: str, harmless: str = "(?!)") -> str:
        return self._run([*self.commands[command], *words], harmless, COMMAND_SECONDS / (1 + 3 * (command == "cancel")))

    def _run(self, words: Sequence[str], harmless: str = "(?!)", seconds: float = COMMAND_SECONDS) -> str:
        """Return what a command prints. It has a session of its own, which Ctrl-C does not reach."""
        try:
            done = subprocess.run(
                words,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                errors="replace",
                env=self.environment(),
                timeout=seconds,
                start_new_session=True,
            )
        except subprocess.TimeoutExpired:
            raise SchedulerError(f"{words[0]} did not answer in {seconds:g} s") from None
        except OSError as error:
            raise SchedulerError(f"{words[0]} cannot be started: {error.strerror}") from None
        if done.returncode and not re.search(harmless, done.stderr + done.stdout):
            complaint = "".join(done.stderr.strip().splitlines()[-1:])[:300]
            raise SchedulerError(complaint or f"{shlex.join(words)} exited with code {done.returncode}")
        return done.stdout
