from enum import IntEnum


class Exit(IntEnum):
    """Stopping by a signal gives 128 plus its number."""

    SUCCESS = 0
    UNFINISHED = 1
    BAD_INPUT = 2
    SIMULATOR_FAILED = 3
    STORE_FAILED = 4
