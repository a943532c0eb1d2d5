"""The text of a formula: its sides, summands and terms."""

import re
from collections.abc import Iterator
from typing import NamedTuple

Term = tuple[str, ...]  # the variables that are multiplied, each as text

_NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*"
_TOKEN = re.compile(
    rf"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|{_NAME}"""
    r"|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\|\||\*\*|%in%|[=<>!]=|\s+|."
)
_OPERATORS = {"+", "-", "*", ":", "/", "^", "**", "%in%", "(", ")"}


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
    fixed, offsets, bars = "", [], []
    for sign, summand in summands(right):
        function, inner = as_call(summand)
        if sign == "+" and function == "offset":
            offsets.append(inner)
        elif sign == "+" and function == "" and len(split(inner, "|", "||")) > 1:
            bars.append(inner)
        else:
            fixed += f" {sign} {summand}"
    return Formula("".join(left), fixed.removeprefix(" + ").strip() or "1", offsets, bars)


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
    signs = ["+"] + [token for token, depth in tokens(text) if depth == 0 and token in ("+", "-")]
    pieces = split(text, "+", "-")
    if not pieces[-1]:
        raise ValueError(f"The formula lacks a term at the end of {text!r}.")
    return [(sign, piece) for sign, piece in zip(signs, pieces, strict=True) if piece]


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


def expand(text: str, dot: list[str]) -> tuple[bool, list[Term]]:
    """Multiply out a sum of terms. Return whether it has an intercept, and the others by degree.

    `dot` has the columns that "." stands for. A column is written as `quote` gives it.
    """
    from formulaic import Formula as Algebra
    from formulaic.errors import FormulaicError

    variables: dict[str, str] = {}
    placeholders: dict[tuple[str, ...], str] = {}

    def placeholder(variable: str, *key: str) -> str:
        name = placeholders.setdefault(key, f"v{len(placeholders)}")
        variables.setdefault(name, variable)
        return name

    pieces = []
    for piece in _pieces(text):
        function = None if piece in _OPERATORS else as_call(piece)[0]
        if piece == ".":
            if not dot:
                raise ValueError("The formula has a '.', but X has no other column. Write 1.")
            piece = f"({' + '.join(placeholder(quote(name), name) for name in dot)})"
        elif (name := as_column(piece)) is not None:
            piece = placeholder(quote(name), name)
        elif function and function != "offset":
            piece = placeholder(piece, *(t for t, _ in tokens(piece) if not t.isspace()))
        elif piece not in _OPERATORS and not piece.isdigit():
            raise _misplaced(piece, text)
        pieces.append(piece)
    try:
        terms = [[factor.expr for factor in term.factors] for term in Algebra(" ".join(pieces))]
        return ["1"] in terms, [tuple(variables[v] for v in t) for t in terms if t != ["1"]]
    except (FormulaicError, KeyError) as error:
        raise ValueError(
            f"The terms {text!r} of the formula cannot be read. Join them with +, : or *, put "
            "arithmetic inside I(), and a name with spaces between backticks."
        ) from error


def columns_in(text: str) -> list[str]:
    """List the columns that stand by themselves in a sum of terms, those taken away too."""
    return [name for piece in _pieces(text) if (name := as_column(piece)) is not None]


def _pieces(text: str) -> list[str]:
    """List the tokens, with each call as one."""
    pieces: list[str] = []
    call_depth = None
    for token, depth in tokens(text):
        if call_depth is not None:
            pieces[-1] += token
            call_depth = None if depth == call_depth else call_depth
        elif token == "(" and pieces and is_name(pieces[-1]):
            pieces[-1] += token
            call_depth = depth
        elif not token.isspace():
            pieces.append(token)
    return pieces


def _misplaced(piece: str, text: str) -> ValueError:
    if piece in ("|", "||"):
        advice = "A bar term is added on, in its own brackets: 'y ~ x + (1 | group)'."
    elif piece.startswith("offset("):
        advice = "An offset is added on as a term of its own: 'y ~ x + offset(log(time))'."
    else:
        advice = "Put arithmetic inside I(), and a name with such characters between backticks."
    return ValueError(f"The formula cannot have {piece!r} where it is in {text!r}. {advice}")
