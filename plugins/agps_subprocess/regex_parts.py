"""What a user's regex says about its number: what stands round the group, and what it would pass over."""

import re

from agps_subprocess.numbers import DASHES, DIGIT_SPACES, SPECIAL
from agps_subprocess.units import PREFIX, SYMBOL

_CLASS = r"\[\^?\]?(?:\\.|[^\]\\])*\]"
_TOKEN = re.compile(rf"\\.|{_CLASS}|\(\?P<|\(\?|\{{[0-9,]*\}}|.", re.DOTALL)
_PADDING = r"(?:(?:\\[ st]|\[(?: |\\[ st])+\]|(?<!\\)[ \t])(?:[*+?]|\{[0-9,]*\})?[?+]?)*"
_PUNCTUATION = r"(?:(?:\(\?:(?:[ =:|*+?]|\\s)+\)|\[(?:[ =:]|\\[st])+\]|[ =:]|\\[ st])[*+?]*)*"  # as in cost[ =]+
_FIXED_WIDTH = re.compile(rf"(?:\.|\\[dS]|{_CLASS})\{{[0-9]+\}}|\.{{2,}}")
_CROSSES_LINES = re.compile(r"\\[nDW]|\n|\[\^|\[[^\]]*\\s|\|\\s|\\s\||\(\?[a-z]*s")

_SIGN = f"[+{DASHES}]"
_DIGITS = r"(?:[0-9]+(?:[.,'][0-9]+)*\.?|\.[0-9]+)"
_EXPONENT = rf"(?:[edqEDQ]{_SIGN}?[0-9]+|[-+][0-9]{{3}}|[ED] [0-9]{{2}})"
_NOT_WHOLE = rf" [0-9]{{3}}[ .,]|[.,xX{DIGIT_SPACES}][0-9]|\.?[eEdD]{_SIGN}[0-9]|\.[#\s,;]"
_NO_VALUE = rf"{_SIGN}?(?:{SPECIAL}(?:\(\w*\))?|1\.#[A-Z]+0*)(?![\w-])"
_ANY_VALUE = rf"{_NO_VALUE}|[*#]{{2,}}|{_SIGN}?(?:0[xX][0-9a-fA-F.]+[pP][-+][0-9]+|{_DIGITS}{_EXPONENT}?)"
_ODD_VALUE = rf"(?<![\w.])(?:{_NO_VALUE}|{_SIGN}?[0-9]*\.[0-9]+{_EXPONENT}?|{_SIGN}?[0-9]+[eE][-+][0-9]+)"


class RegexParts:
    """`pattern` has exactly one group."""

    def __init__(self, pattern: re.Pattern[str]) -> None:
        self.pattern = pattern
        before, group, after = _split(pattern.pattern)
        self.before = re.sub(rf"{_PADDING}\Z", "", before, count=1)
        punctuation = re.search(rf"{_PUNCTUATION}\Z", before)
        if punctuation and _may_be_a_blank(punctuation[0]) and not before[: punctuation.start()].endswith("\\"):
            self.before = before[: punctuation.start()]
        self.after = re.sub(rf"\A{_PADDING}", "", after, count=1)
        self.is_fixed_width = bool(_FIXED_WIDTH.fullmatch(group))
        self.names_commas = "," in re.sub(r"\{[0-9,]*\}", "", before) or "[^," in group
        self.crosses_lines = bool(_CROSSES_LINES.search(before + after))
        self.has_label = bool(re.search(r"(?:(?<!\\)[^\W\d]|[=:,;]|\\[)\]])\Z", self.before))
        self.has_unit = bool(re.match(r"[^\W\d]|[%°€]", self.after))
        self.needle = "" if pattern.flags & (re.IGNORECASE | re.VERBOSE) else _last_sure_word(before, after)
        self.lenient = self._lenient(before) if group else None
        """The same regex for a value in any form. It finds what the user's own would pass over."""

    def _lenient(self, before: str) -> re.Pattern[str] | None:
        value = _ANY_VALUE if self.has_label or self.has_unit else _ODD_VALUE
        # Without a gap, cost2 is another name, but ENERGY-1.5 and ENERGY1234.5 are full fields.
        gap = rf"(?:[^\S\n]+|(?<!\w)|(?![0-9]++(?!{_NOT_WHOLE})))" if self.has_label else r"[^\S\n]*"
        opening = f"(?:{before[len(self.before) :]}|{gap})" if self.before else r"(?<![0-9.])"
        after = re.sub(rf"\A{PREFIX}?({SYMBOL})(?![\w?*+{{])", rf"{PREFIX}?\1", self.after)
        ending = r"(?![^\W\d])" if self.has_unit and re.search(r"(?<!\\)\w\Z", after) else ""
        try:
            return re.compile(rf"{self.before}{opening}((?>{value}))[^\S\n]*{after}{ending}", self.pattern.flags)
        except re.error:  # as when the group stands in a look-behind
            return None


def _may_be_a_blank(source: str) -> bool:
    try:
        return bool(re.fullmatch(source, " "))
    except re.error:  # it is the end of something longer
        return False


def _split(source: str) -> tuple[str, str, str]:
    """What stands before, in and after the group."""
    opened: list[re.Match[str]] = []
    for token in _TOKEN.finditer(source):
        if token[0].startswith("("):
            opened.append(token)
        elif token[0] == ")" and opened and (opening := opened.pop())[0] != "(?":
            inside = source[opening.end() : token.start()]
            group = inside if opening[0] == "(" else inside.partition(">")[2]
            return source[: opening.start()], group, source[token.end() :]
    return "", "", ""


def _last_sure_word(before: str, after: str) -> str:
    """The last word before the group that every match must hold, if it is plain to see."""
    if "|" in re.sub(r"\([^()]*\)", "", before + after) or re.search(r"\\[xuUN0-9]", before):
        return ""
    depth, plain = 0, ""
    for token in _TOKEN.findall(before):
        depth += token.startswith("(") - (token == ")")
        if token[0] in "?*{":
            plain = plain[:-1]
        plain += token if token.isalnum() and not depth else " "
    return "".join(plain.split()[-1:])
