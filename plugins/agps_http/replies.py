"""This module turns what a server said into numbers, or into the right kind of error."""

import contextlib
import email.utils
import html
import json
import math
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from agps import EvaluationError, EvaluatorUnavailableError, ProblemError, Stop
from agps.plugin import MAX_NUMBERS, checks, printable
from agps_http.addresses import Address

MAX_EXCERPT = 2000
BUSY = (408, 425, 429, 502, 503)
# UM-Bridge writes Python's inf and nan, which not even Python's JSON reader takes. Strings are matched to skip them.
BARE_WORDS = re.compile(r'"(?:[^"\\]|\\.)*+"?|inf\b|nan\b')
NON_FINITE = {"inf", "+inf", "-inf", "infinity", "+infinity", "-infinity", "nan"}


@dataclass(frozen=True)
class Reply:
    address: Address
    route: str
    status: int
    text: str = field(repr=False)
    retry_after: float
    redact: Callable[[str], str] = field(repr=False)

    def __str__(self) -> str:
        return f"{self.address.shown(self.route)} replied {self.status}: {self._excerpt() or '(nothing)'}"

    @property
    def busy(self) -> bool:
        """Tell whether the reply asks for the same request again, and so says nothing about the point."""
        return self.status in BUSY or (self.retry_after > 0 and self.status >= 400 and self.status not in (409, 422))

    def json(self) -> Any:
        """Return the body, or None if it is not JSON."""
        text = self.text.removeprefix("\ufeff")
        if "inf" in text or "nan" in text:
            text = BARE_WORDS.sub(lambda match: {"inf": "Infinity", "nan": "NaN"}.get(match[0], match[0]), text)
        try:
            return json.loads(text, parse_int=float)
        except (ValueError, RecursionError):
            return None

    def check_access(self) -> None:
        if self.status in (401, 403, 407):
            raise EvaluatorUnavailableError(f"access refused; check token_env, headers and their secrets. {self}")

    def result(self) -> Any:
        """Return the body of a successful reply. Any other raises the error for whoever has to act."""
        self.check_access()
        if self.status == 409:
            if isinstance(body := self.json(), dict) and body.get("stop") is True:
                raise Stop(self._excerpt() if body.get("error") else "")
            raise EvaluatorUnavailableError(str(self))
        if 300 <= self.status < 400:
            place = self.address.shown(self.route)
            raise ProblemError(f"{place} redirects ({self.status}), which is not followed; give the final url")
        if self.status in (404, 405, 501):
            raise ProblemError(f"no simulation of this kind is served there; check url. {self}")
        if self.status in (400, 413, 415):
            raise ProblemError(str(self))
        if self.status >= 400:
            raise EvaluationError(str(self))
        if (commas := self.text.count(",")) > 2 * MAX_NUMBERS:  # parsing would take fifty times the text's memory
            raise EvaluationError(
                f"the reply has about {commas:,} values, more than the {MAX_NUMBERS:,} numbers that one simulation "
                "may give; send fewer"
            )
        return self.json()

    def output(self, label: str, value: Any) -> float | list[float]:
        if not isinstance(value, list):
            return self._number(label, value)
        return [each if type(each) is float else self._number(f"an element of {label}", each) for each in value]

    def _number(self, label: str, value: Any) -> float:
        if checks.is_number(value) or (isinstance(value, str) and value.lower() in NON_FINITE):
            return float(value)
        if value is None:  # how JavaScript and many JSON libraries write NaN
            return math.nan
        raise EvaluationError(f"{label} is not a number; {self}")

    def _excerpt(self) -> str:
        text = self.text
        if isinstance(body := self.json(), dict) and (error := body.get("error")):
            text = str(error.get("message", error) if isinstance(error, dict) else error)
        elif text.lstrip().startswith("<"):
            page = self.redact(text)[: 20 * MAX_EXCERPT]
            page = re.sub(r"(?is)<(style|script)\b.*?(</\1>|$)|<[^<>]*>?", " ", page)
            text = " ".join(html.unescape(page).split())
        text, half = self.redact(text).strip(), MAX_EXCERPT // 2  # first, since a secret cut in two would be missed
        return self.redact(printable(text if len(text) <= MAX_EXCERPT else f"{text[:half]} ... {text[-half:]}"))


def read_retry_after(header: str) -> float:
    """Return the seconds to wait that a Retry-After header gives, as such or as a date."""
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", header):
        return float(header)
    with contextlib.suppress(ValueError, OverflowError):
        if date := email.utils.parsedate_tz(header):
            return max(0.0, email.utils.mktime_tz(date) - time.time())
    return 0.0
