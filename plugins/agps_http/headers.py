"""This module makes request headers. Secrets are read from the environment each time, so that no object keeps them."""

import html
import json
import os
import re
from collections.abc import Mapping
from urllib.parse import quote, quote_plus

from agps import ProblemError

VARIABLE = r"[A-Za-z_][A-Za-z0-9_]*"
PLACEHOLDER = re.compile(rf"\$\{{({VARIABLE})\}}")
SECRET_NAME = re.compile(r"authorization|cookie|token|secret|password|api-?key", re.IGNORECASE)


class Headers:
    def __init__(self, headers: Mapping[str, str] | None, token_env: str | None) -> None:
        if headers is not None and not isinstance(headers, Mapping):
            raise ProblemError('headers is not a table; give one such as { X-Api-Key = "${MY_KEY}" }')
        for name, value in (headers or {}).items():
            _check(name, value)
        self._templates = {name.lower(): value.strip() for name, value in (headers or {}).items()}
        if token_env is not None:
            if not isinstance(token_env, str) or not re.fullmatch(VARIABLE, token_env):
                raise ProblemError('token_env is not the name of an environment variable; give one, as "AGPS_TOKEN"')
            if "authorization" in self._templates:
                raise ProblemError("token_env and the Authorization header are both given; drop one")
            self._templates["authorization"] = f"Bearer ${{{token_env}}}"

    @property
    def public(self) -> list[tuple[str, str]]:
        """Return the headers without a secret. They may select the simulation."""
        return sorted(item for item in self._templates.items() if not PLACEHOLDER.search(item[1]))

    def filled(self) -> dict[str, str]:
        return {name: _fill(name, template) for name, template in self._templates.items()}

    def redact(self, text: str) -> str:
        """Put *** for each secret in a text. Servers echo headers in error pages, escaped in one way or another."""
        names = [name for template in self._templates.values() for name in PLACEHOLDER.findall(template)]
        values = [os.environ.get(name, "").strip() for name in names]
        forms = set()
        for secret in (word for value in values for word in (value, value.rpartition(" ")[2])):  # "Bearer abc"
            escaped = json.dumps(secret)[1:-1]
            forms |= {secret, escaped, escaped.replace("/", r"\/"), repr(secret)[1:-1], html.escape(secret)}
            forms |= {quote(secret), quote_plus(secret)}
        for form in sorted(forms - {""}, key=len, reverse=True):
            text = text.replace(form, "***")
        return text


def _check(name: object, value: object) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[\w!#$%&'*+.^`|~-]+", name, re.ASCII):
        raise ProblemError("a name in headers is not a header name; use letters, digits and hyphens")
    if not isinstance(value, str) or not (value.isascii() and value.isprintable()):
        raise ProblemError(f"header {name} is not one line of ASCII text; give such a string")
    if "${" in PLACEHOLDER.sub("", value):
        raise ProblemError(f"header {name} has a broken placeholder; write ${{NAME}} for an environment variable")
    if SECRET_NAME.search(name) and not PLACEHOLDER.search(value):
        raise ProblemError(f"header {name} is a secret; put it in an environment variable and write ${{NAME}} here")


def _fill(header: str, template: str) -> str:
    return PLACEHOLDER.sub(lambda match: _secret(header, match[1]), template)


def _secret(header: str, variable: str) -> str:
    value = os.environ.get(variable, "").strip()
    if not value:
        # A name that is not in capitals may well be the secret itself, given by mistake.
        shown = f" {variable}" if variable.isupper() else ""
        raise ProblemError(f"the environment variable{shown} for the {header} header is not set; export it")
    if not (value.isascii() and value.isprintable()):
        raise ProblemError(f"the environment variable {variable} is not one line of ASCII text; correct it")
    return value
