"""The SLURM evaluator runs each simulation as a job, or as a step of the allocation that agps itself runs in."""

import os
import re
import subprocess
import warnings
from collections.abc import Sequence
from typing import Any

from agps import AgpsWarning, EvaluationError, ProblemError, Request, Stop
from agps.plugin import checks
from agps.processes import Cancellation, run_cancellable
from agps_queue.dialect import LOG, Row, SchedulerError
from agps_queue.evaluator import QueueEvaluator
from agps_queue.job import JobFolder, script_of
from agps_queue.scheduler import ask
from agps_queue.slurm import Slurm
from agps_queue.verdict import JobError, Judge, lost_node
from agps_subprocess import Step, require_program

_OVER = re.compile(r"srun: error: .*(already completing or completed|job \d+ has expired|Invalid job id)")
_SIGNALLED = re.compile(r"STEP \S+ ON \S+ CANCELLED|srun: (Job step aborted|Force Terminated)")
_WRONG_OPTION = re.compile(r"srun: (unrecognized option|option \S+ is ambiguous|error: [Ii]nvalid).*")
_ALLOCATION_SIZE = "unset SLURM_NTASKS SLURM_NPROCS SLURM_NTASKS_PER_NODE"  # which srun would take for the step's


class SlurmEvaluator(QueueEvaluator):
    """Runs a program for each point as a SLURM job, or as a step. docs/slurm.md describes the arguments."""

    dialect = Slurm

    def __init__(self, *arguments: Any, steps: bool = False, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        if not isinstance(steps, bool):
            raise ProblemError(f"steps is {checks.shown(steps)}; give true or false")
        self._has_steps = steps

    def _check_commands(self) -> None:
        if not self._has_steps:
            return super()._check_commands()
        return require_program("a simulation with steps = true", "srun", {})

    def _shown_submission(self, request: Request) -> list[str]:
        return _launcher(self._options_for(request)) if self._has_steps else super()._shown_submission(request)

    async def _see_through(self, folder: JobFolder, request: Request) -> None:
        if not self._has_steps:
            return await super()._see_through(folder, request)
        if Slurm.JOB_ID not in os.environ:
            raise ProblemError("steps = true needs an allocation; start agps under sbatch or salloc, or leave it out")
        for _ in range(2):
            await run_cancellable(lambda cancellation: self._run_steps(folder, request, cancellation))
            ending, words = await self._in_a_thread(lambda: (folder.ending(), folder.last_words()))
            is_signalled = ending is None or _SIGNALLED.search(words)
            has_failed = ending is not None and any(ending.codes)
            if (is_signalled or has_failed) and await self._is_over(words):
                await self._in_a_thread(folder.remove)
                warnings.warn("the allocation has ended; run again in another to go on", AgpsWarning, stacklevel=1)
                raise Stop
            if refusal := _WRONG_OPTION.search(words):
                raise ProblemError(f"srun refuses the step: {refusal[0]}; mend that in resources")
            if "DUE TO TIME LIMIT" in words:
                raise EvaluationError("the step reached its time limit; raise `time` in resources")
            if re.search(Slurm.NOTICES["OUT_OF_MEMORY"], words):
                raise EvaluationError("the step exceeded its memory limit; raise `mem` in resources")
            # srun also cancels a step whose task has failed, and that is the simulator's own failure.
            is_broken = is_signalled and not has_failed
            if not (is_broken or lost_node(words)):
                judge = Judge(self._dialect, self.reads, self._latency)
                await judge.verdict(folder, Row(os.environ[Slurm.JOB_ID], "COMPLETED"), was_seen=True)
                return None
        raise EvaluationError("the step was broken off twice, by a signal or the loss of a node")

    async def _is_over(self, words: str) -> bool:
        """Tell whether the allocation takes no more steps. That may be half a minute before agps gets a signal."""
        if _OVER.search(words):
            return True
        try:
            job = await ask(Slurm({}).own_job)
        except SchedulerError as fault:
            raise JobError(f"a step was lost, and the scheduler says: {fault}; run again when it is well") from None
        return not job or job.state != "RUNNING"

    def _run_steps(self, folder: JobFolder, request: Request, cancellation: Cancellation) -> None:
        steps = _launched(self._prepare(folder, request), self._options_for(request))
        with (folder.path / LOG).open("wb") as log:
            script = folder.write_script(script_of(folder, steps, folder.new_token(), first=[_ALLOCATION_SIZE]))
            tree = self.guard.start(["sh", str(script)], stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        cancellation.on_request(tree.end)
        tree.process.wait()
        tree.end()
        if cancellation.requested:
            raise EvaluationError("cancelled")


def _launched(steps: Sequence[Step], options: Sequence[str]) -> list[Step]:
    """Put srun before each program. The resources go to those that the user has put it before, if there are any."""
    marked = [os.path.basename(step.words[0]) == "srun" for step in steps]
    is_parallel = any(re.fullmatch(r"--(ntasks[\w-]*|nodes)=(?!1$).*", each) for each in options)
    programs = {os.path.basename(step.words[0]) for step in steps}
    if is_parallel and not any(marked) and (len(steps) > 1 or programs & {"mpirun", "mpiexec"}):
        raise ProblemError(
            "with steps = true, the program would be started once for each task; "
            'begin the parallel part of the command with "srun", in place of any mpirun'
        )
    launched = []
    for step, is_marked in zip(steps, marked, strict=True):
        launcher = _launcher(options if is_marked or not any(marked) else [], is_marked)
        launched.append(
            step._replace(words=step.words[is_marked:], written=step.written[is_marked:], launcher=launcher)
        )
    return launched


def _launcher(options: Sequence[str], has_own_options: bool = False) -> list[str]:
    """Return srun's words for a step that takes only what it asks for, and not by default the whole allocation."""
    given = dict(each.removeprefix("--").partition("=")[::2] for each in options)
    defaults = ["--exact", "--export=ALL"]
    if "nodes" not in given:
        defaults += [f"--nodes=1-{given.get('ntasks', 1)}"] * ("ntasks" in given or not has_own_options)
        defaults += ["--ntasks=1"] * (not any(name.startswith("ntasks") for name in given))
    if "SLURM_MEM_PER_NODE" in os.environ and not any(name.startswith("mem") for name in given):
        defaults += ["--mem=0"]  # shares the allocation's memory
    return ["srun", *defaults, *options]
