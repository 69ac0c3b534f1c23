"""All the texts of a simulation that hold placeholders, and what can be said of them together."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from agps import Request
from agps_subprocess.placeholders import Placeholders, placeholder_values
from agps_subprocess.templates import Template

VARIABLE_ROUNDING = 1e-5  # of the value; six digits are no cause for a warning
PRECISION_ROUNDING = 0.25


class Filled(NamedTuple):
    command: list[str]
    env: dict[str, str]
    templates: dict[str, str]


class Forms:
    def __init__(
        self,
        placeholders: Placeholders,
        names: Collection[str],
        command: Sequence[tuple[str, str]],
        env: Mapping[str, str],
        templates: Mapping[str, Template],
    ) -> None:
        """`command`: each word, with its place for messages."""
        parse = placeholders.parse
        self._command = [parse(word, names, place) for word, place in command]
        self._env = {name: parse(text, names, f"env.{name}") for name, text in env.items()}
        self._templates = {name: parse(each.text, names, each.source, True) for name, each in templates.items()}
        forms = [*self._command, *self._env.values(), *self._templates.values()]
        self.fields = [field for form in forms for field in form.fields]
        self.names = frozenset(name for field in self.fields for name in field.names)
        self.doubts = [form.doubts[0] for form in forms if form.doubts]

    def fill(self, request: Request) -> Filled:
        values = placeholder_values(request)
        return Filled(
            [form.fill(values) for form in self._command],
            {name: form.fill(values) for name, form in self._env.items()},
            {name: form.fill(values) for name, form in self._templates.items()},
        )

    def unused(self, request: Request) -> Iterator[str]:
        derived = self.names & request.derived.keys()
        if derived - request.made_from.keys():  # such a one may stand for any variable or precision
            return
        used = self.names.union(*(request.made_from[name] for name in derived))
        if unused := [name for name in request.variables if name not in used]:
            yield f"no placeholder takes the variable {', '.join(map(repr, unused))}, so the simulator never sees it"
        precisions = list(request.eps) if isinstance(request.eps, Mapping) else ["eps"] * (request.eps is not None)
        if unused := [name for name in precisions if not used & {name, f"eps.{name}"}]:
            yield (
                f"no placeholder takes the precision {', '.join(map(repr, unused))}, so it can have no effect; "
                "put it where the simulator reads its tolerance, or give no precision"
            )

    def roundings(self, request: Request) -> Iterator[str]:
        """One warning for each value that a format has changed."""
        values, told = placeholder_values(request), set()
        for field in self.fields:
            is_design = field.names & {*request.variables, *request.derived}
            tolerance = VARIABLE_ROUNDING if is_design else PRECISION_ROUNDING
            if field.names not in told and (text := field.rounded(values, tolerance)):
                told.add(field.names)
                yield (
                    f"{field.label}, so the simulator saw the answer's {field.value(values):.10g} rounded to {text}; "
                    "take that as the answer, or give the format more digits"
                )
