"""This module finds and starts programs on Windows, and holds each process tree in a job object."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence

from agps.errors import ProblemError
from agps.processes.posix import KILL_SECONDS, POLL_SECONDS

SUSPENDED_IN_A_NEW_GROUP = 0x4 | 0x200
LINGER_SECONDS = 0.1  # for which a process that has exited may still count as a member of its job
CRASHES = {
    0xC0000005: "an access violation",
    0xC00000FD: "a stack overflow",
    0xC0000135: "a missing DLL",
    0xC000013A: "Ctrl-C",
    0xC0000409: "an abort",
}
_READ_BY_CMD = re.compile(r'["%!^&|<>\r\n]')  # a batch file expands its arguments again, so no quoting protects these


def find_program(word: str, env: Mapping[str, str], cwd: str) -> str | None:
    """Look for a program by PATH and PATHEXT. CreateProcess would use the parent's PATH, and know only .exe."""
    endings = env.get("PATHEXT", ".COM;.EXE;.BAT;.CMD").lower().split(";")
    names = [word] * bool(os.path.splitext(word)[1]) + [word + ending for ending in endings if ending]
    folders = [""] if os.path.dirname(word) else [each.strip('"') for each in env.get("PATH", "").split(";") if each]
    return next(filter(os.path.isfile, (os.path.join(cwd, folder, name) for folder in folders for name in names)), None)


def command_line(words: Sequence[str], env: Mapping[str, str], cwd: str) -> str:
    """Return the one text that Windows starts a process from. A batch file goes through cmd, with each word intact."""
    program = os.path.normpath(find_program(words[0], env, cwd) or words[0])
    if not program.lower().endswith((".bat", ".cmd")) or not os.path.isfile(program):
        return subprocess.list2cmdline([program, *words[1:]])
    for word in [program] * ("%" in program) + list(words[1:]):
        if sign := _READ_BY_CMD.search(word):
            raise ProblemError(
                f"{word!r} cannot be passed to the batch file {os.path.basename(program)}, since cmd would take its "
                f"{sign[0]!r} for part of a command; rename it, write it into a template, or call the .exe itself"
            )
    shell = os.path.join(os.environ["SYSTEMROOT"], "System32", "cmd.exe")
    line = " ".join([f'"{program}"', *map(_one_argument, words[1:])])
    return f'{shell} /d /v:off /s /c "{line}"'


def _one_argument(word: str) -> str:
    """Quote a word for a batch file, which also parts its arguments at commas, semicolons and equals signs."""
    return '"' + re.sub(r"\\+$", r"\g<0>\g<0>", word) + '"' if re.search(r"^$|[\s,;=()]", word) else word


if sys.platform == "win32":
    import ctypes
    from ctypes import wintypes

    ACCOUNTING, EXTENDED_LIMITS, KILL_ON_CLOSE, NO_CRASH_DIALOG, CTRL_BREAK = 1, 9, 0x2000, 0x400, 1
    MAY_ASSIGN_AND_RESUME = 0x0100 | 0x0001 | 0x0800
    kernel, native = ctypes.WinDLL("kernel32", use_last_error=True), ctypes.WinDLL("ntdll")
    kernel.CreateJobObjectW.restype = kernel.OpenProcess.restype = wintypes.HANDLE

    def _checked(result: int | None) -> int:
        if not result:
            raise ctypes.WinError(ctypes.get_last_error())
        return result

    class Job:
        """A Job holds a process tree, which Windows ends when the last handle closes, so also when agps is killed."""

        def __init__(self, pid: int) -> None:
            """Take in a process that was started suspended, so that it has no child yet, and let it run."""
            self._pid, self._handle = pid, wintypes.HANDLE(_checked(kernel.CreateJobObjectW(None, None)))
            # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, of which only the flags, in the fifth word, are set.
            limits = (wintypes.DWORD * (36 if sys.maxsize > 2**32 else 28))()
            limits[4] = KILL_ON_CLOSE | NO_CRASH_DIALOG
            process = wintypes.HANDLE(_checked(kernel.OpenProcess(MAY_ASSIGN_AND_RESUME, False, pid)))
            try:
                _checked(kernel.SetInformationJobObject(self._handle, EXTENDED_LIMITS, limits, ctypes.sizeof(limits)))
                _checked(kernel.AssignProcessToJobObject(self._handle, process))
                if status := native.NtResumeProcess(process):
                    raise ctypes.WinError(native.RtlNtStatusToDosError(status))
            finally:
                kernel.CloseHandle(process)

        def end(self, is_running: bool, grace: float) -> bool:
            """End all members, and wait until their files and licences are free. Return whether there were any."""
            if is_running := is_running or not self._empties_within(LINGER_SECONDS):
                if self._shares_the_console() and kernel.GenerateConsoleCtrlEvent(CTRL_BREAK, self._pid):
                    self._empties_within(grace)
                kernel.TerminateJobObject(self._handle, 1)
                self._empties_within(KILL_SECONDS)
            kernel.CloseHandle(self._handle)
            return is_running

        def _shares_the_console(self) -> bool:
            """Tell whether the process shares our console. A Ctrl-Break aimed at one that does not may hit agps."""
            pids = (wintypes.DWORD * 4096)()
            return self._pid in pids[: kernel.GetConsoleProcessList(pids, len(pids))]

        def _empties_within(self, seconds: float) -> bool:
            # JOBOBJECT_BASIC_ACCOUNTING_INFORMATION, whose eleventh word counts the living members.
            counts, deadline = (wintypes.DWORD * 12)(), time.monotonic() + seconds
            while kernel.QueryInformationJobObject(self._handle, ACCOUNTING, counts, ctypes.sizeof(counts), None):
                if not counts[10] or time.monotonic() > deadline:
                    break
                time.sleep(POLL_SECONDS)
            return not counts[10]
