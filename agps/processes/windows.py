"""Process trees on Windows: a job object, whose processes the system ends when its last handle closes."""

import sys

if sys.platform == "win32":
    import ctypes
    from ctypes import wintypes

    EXTENDED_LIMITS, KILL_ON_CLOSE, SET_QUOTA_AND_TERMINATE = 9, 0x2000, 0x0101
    kernel = ctypes.WinDLL("kernel32", use_last_error=True)
    kernel.CreateJobObjectW.restype = kernel.OpenProcess.restype = wintypes.HANDLE

    class Job:
        def __init__(self, pid: int) -> None:
            self._handle = wintypes.HANDLE(kernel.CreateJobObjectW(None, None))
            # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, of which only the flags, in the fifth word, are set.
            limits = (wintypes.DWORD * (36 if sys.maxsize > 2**32 else 28))()
            limits[4] = KILL_ON_CLOSE
            kernel.SetInformationJobObject(self._handle, EXTENDED_LIMITS, limits, ctypes.sizeof(limits))
            process = wintypes.HANDLE(kernel.OpenProcess(SET_QUOTA_AND_TERMINATE, False, pid))
            kernel.AssignProcessToJobObject(self._handle, process)
            kernel.CloseHandle(process)

        def end(self) -> None:
            if self._handle:
                kernel.CloseHandle(self._handle)
                self._handle = wintypes.HANDLE()
