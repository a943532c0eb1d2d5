"""The text of a formula: its tokens, sides and summands."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*"
_TOKEN = re.compile(
    rf"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|{_NAME}"""
    r"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\|\||&&|\*\*|//|%in%|%/?%|[=<>!]=|\s+|."
)
_BEFORE_A_SIGN = ("", "+", "-", "*", "/", ":", "^", "**", "%in%")  # a + or - here joins nothing


class Formula(NamedTuple):
    """A formula, cut into the parts that are read in different ways."""

    outcome: str  # empty if there is no left side
    fixed: str
    offsets: list[str]
    bars: list[str]  # each without its brackets

    def __str__(self) -> str:
        parts = [self.fixed] * (self.fixed != "1" or not self.bars)
        parts += [f"offset({text})" for text in self.offsets] + [f"({bar})" for bar in self.bars]
        return f"{self.outcome} ~ {' + '.join(parts)}".strip()


def parse(text: object) -> Formula:
    """Take the offsets and the bar terms out of a formula."""
    if not isinstance(text, str):
        raise TypeError(
            f"formula must be text, such as 'y ~ x + (1 | group)', not {type(text).__name__}."
        )
    *left, right = split(text, "~")
    if len(left) > 1 or not right:
        raise ValueError(f"The formula {text!r} should read like 'y ~ x + (1 | group)'.")
    offsets: list[str] = []
    bars: list[str] = []

    def without_them(text: str) -> str:
        fixed = ""
        for sign, summand in summands(text):
            function, inner = as_call(summand)
            if sign == "+" and function == "offset":
                offsets.append(inner)
            elif sign == "+" and function == "" and len(split(inner, "|", "||")) > 1:
                bars.append(inner)
            elif sign == "+" and function == "" and inner:
                fixed += f" + ({kept})" if (kept := without_them(inner)) else ""
            elif sign == "+" and function in ("diag", "us") and len(split(inner, "|")) == 2:
                bars.append((" || " if function == "diag" else " | ").join(split(inner, "|")))
            else:
                fixed += f" {sign} {summand}"
        return fixed.removeprefix(" + ").strip()

    return Formula("".join(left), without_them(right) or "1", offsets, bars)


def tokens(text: str) -> Iterator[tuple[str, int]]:
    """Yield each token, and how many brackets lie around it."""
    closers: list[str] = []
    for token in _TOKEN.findall(text):
        if token in ("`", "'", '"') or (token in ")]" and (not closers or closers.pop() != token)):
            raise ValueError(f"The formula has an unmatched {token} in {text!r}.")
        yield token, len(closers)
        if token in "([":
            closers.append(")" if token == "(" else "]")
    if closers:
        raise ValueError(f"The formula lacks a {closers[-1]} in {text!r}.")


def split(text: str, *separators: str) -> list[str]:
    """Cut text at the separators that are outside all brackets and quotes."""
    pieces = [""]
    for token, depth in tokens(text):
        if depth == 0 and token in separators:
            pieces.append("")
        else:
            pieces[-1] += " " if token.isspace() else token
    return [piece.strip() for piece in pieces]


def summands(text: str) -> list[tuple[str, str]]:
    """Cut a sum into its signs and pieces."""
    signs, pieces, last = ["+"], [""], ""
    for token, depth in tokens(text):
        if depth == 0 and token in ("+", "-") and last not in _BEFORE_A_SIGN:
            signs, pieces = [*signs, token], [*pieces, ""]
        else:
            pieces[-1] += " " if token.isspace() else token
        last = last if token.isspace() else token
    if last in _BEFORE_A_SIGN:
        raise ValueError(f"The formula lacks a term at the end of {text!r}.")
    return [(sign, piece.strip()) for sign, piece in zip(signs, pieces, strict=True)]


def as_call(text: str) -> tuple[str | None, str]:
    """Return "f" and "x" for "f(x)", "" and "x" for "(x)", and None first for anything else."""
    outer = [token for token, depth in tokens(text) if depth == 0 and not token.isspace()]
    if outer[-2:] != ["(", ")"] or len(outer) > 3 or not all(map(is_name, outer[:-2])):
        return None, text
    return "".join(outer[:-2]), text[text.index("(") + 1 : -1].strip()


def is_name(token: str) -> bool:
    """Tell a name that needs no backticks."""
    return re.fullmatch(_NAME, token) is not None


def as_column(text: str) -> str | None:
    """Return the name that the text is, bare or in backticks, or None."""
    if is_name(text):
        return text
    return text[1:-1] if re.fullmatch("`[^`]*`", text) else None


def quote(name: str) -> str:
    """Write a column's name as a formula needs it."""
    return name if is_name(name) else f"`{name}`"
