"""The caller's side of logging from a worker process."""

import contextlib
import logging
from collections.abc import Collection
from typing import Any


def levels() -> dict[str, int]:
    """Of the caller's loggers. Empty if it has no handlers, so that a worker's own set-up of logging holds."""
    named = [each for each in list(logging.root.manager.loggerDict.values()) if isinstance(each, logging.Logger)]
    loggers = [logging.root, *named]
    if all(isinstance(handler, logging.NullHandler) for logger in loggers for handler in logger.handlers):
        return {}
    return {logger.name: logger.level for logger in loggers if logger.level or logger is logging.root}


def deliver(fields: dict[str, Any], served: Collection[str]) -> None:
    """As if it had been logged here, but not again by the loggers that have `served` it in the worker."""
    record = logging.makeLogRecord(fields)
    origin = logging.getLogger(record.name)
    handlers: list[logging.Handler] = []
    logger: logging.Logger | None = origin
    while logger:
        handlers += [] if logger.name in served else logger.handlers
        logger = logger.parent if logger.propagate else None
    if not handlers and not served and logging.lastResort:
        handlers = [logging.lastResort]
    with contextlib.suppress(Exception):  # a faulty filter must not cut off the worker's replies
        if origin.isEnabledFor(record.levelno) and origin.filter(record):
            for handler in handlers:
                if record.levelno >= handler.level:
                    handler.handle(record)
