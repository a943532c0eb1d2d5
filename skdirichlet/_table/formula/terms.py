"""Multiplying out a sum of terms, by R's rules (Chambers and Hastie 1992, section 2.3)."""

from collections import deque
from collections.abc import Iterable

from skdirichlet._table.formula.syntax import as_call, as_column, is_name, quote, tokens
from skdirichlet._table.limits import MOST_COEFFICIENTS, check_coefficients

Term = tuple[str, ...]  # the variables that are multiplied, each as text

_LEVELS = (("+", "-"), ("*", "/"), ("%in%",), (":",))  # of the operators, the loosest first
_OPERATORS = {"^", "**", "(", ")"}.union(*_LEVELS)


class Algebra:
    """Reads the sums of one formula, and spells a variable alike in all of them.

    `dot` has the columns that "." stands for. A column is written as `quote` gives it.
    """

    def __init__(self, dot: list[str]) -> None:
        self._dot = dot
        self._spellings: dict[tuple[str, ...], str] = {}

    def expand(self, text: str) -> tuple[bool, list[Term]]:
        """Return whether a sum has an intercept, and its other terms by degree."""
        self._text, self._pieces, self._has_intercept = text, deque(_pieces(text)), True
        terms = self._operation(0, adding=True)
        if self._pieces:
            raise self._misplaced(self._pieces[0])
        return self._has_intercept, sorted(terms, key=len)

    def _operation(self, level: int, adding: bool) -> list[Term]:
        """`adding` is false under a minus, where a 1 removes the intercept and a 0 restores it."""
        if level == len(_LEVELS):
            return self._operand(adding)
        left = self._operation(level + 1, adding)
        while self._pieces and self._pieces[0] in _LEVELS[level]:
            operator = self._pieces.popleft()
            right = self._operation(level + 1, adding != (operator == "-"))
            if level > 0 and not (left and right):
                raise self._misplaced(operator)
            left = _combine(operator, left, right)
        return left

    def _operand(self, adding: bool) -> list[Term]:
        piece = self._pieces.popleft() if self._pieces else ")"
        if piece in ("+", "-"):
            terms = self._operand(adding == (piece == "+"))
            return terms if piece == "+" else []
        if piece == "(":
            terms = self._operation(0, adding)
            if (closer := self._pieces.popleft()) != ")":
                raise self._misplaced(closer)
        elif piece in ("0", "1"):
            self._has_intercept, terms = adding == (piece == "1"), []
        else:
            terms = [(variable,) for variable in self._variables(piece)]
        if not self._pieces or self._pieces[0] not in ("^", "**"):
            return terms
        operator, power = self._pieces.popleft(), self._pieces.popleft() if self._pieces else ""
        if not power.isdigit() or int(power) < 1:
            raise self._misplaced(operator + power)
        crossed = terms
        for _ in range(min(int(power), len(terms)) - 1):
            crossed = _combine(":", terms, crossed)
        return crossed

    def _variables(self, piece: str) -> list[str]:
        if piece == ".":
            if not self._dot:
                raise ValueError("The formula has a '.', but X has no other column. Write 1.")
            return [quote(name) for name in self._dot]
        if (name := as_column(piece)) is not None:
            return [quote(name)]
        if piece in _OPERATORS or as_call(piece)[0] in (None, "offset"):
            raise self._misplaced(piece)
        words = tuple(token for token, _ in tokens(piece) if not token.isspace())
        return [self._spellings.setdefault(words, piece)]

    def _misplaced(self, piece: str) -> ValueError:
        if piece in ("|", "||"):
            advice = "A bar term is added on, in its own brackets: 'y ~ x + (1 | group)'."
        elif piece.startswith("offset("):
            advice = "An offset is added on as a term of its own: 'y ~ x + offset(log(time))'."
        else:
            advice = (
                "Join terms with +, : or *, put arithmetic inside I(), and a name with spaces or "
                "signs between backticks."
            )
        return ValueError(
            f"The terms {self._text!r} of the formula cannot be read at {piece!r}. {advice}"
        )


def columns_in(text: str) -> list[str]:
    """List the columns that stand by themselves in a sum of terms, those taken away too."""
    return [name for piece in _pieces(text) if (name := as_column(piece)) is not None]


def _combine(operator: str, left: list[Term], right: list[Term]) -> list[Term]:
    if operator == "+":
        return _distinct([*left, *right])
    if operator == "-":
        removed = set(map(frozenset, right))
        return [term for term in left if frozenset(term) not in removed]
    if operator == "*":
        return _distinct([*left, *right, *_combine(":", left, right)])
    if operator == "/":
        return _distinct([*left, *_combine(":", [sum(left, ())], right)])
    if operator == "%in%":
        return _combine(":", left, [sum(right, ())])
    return _distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """Keep the first of each term, whatever the order of its variables."""
    found: dict[frozenset[str], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
        if len(found) > MOST_COEFFICIENTS:
            check_coefficients(len(found), "The formula has at least")
    return list(found.values())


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
