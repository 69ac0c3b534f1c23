"""This package shows a run. It reads events only, so a stored run looks just like a live one."""

from agps.console.display import displayed

__all__ = ["displayed"]
