"""The bar terms, such as (1 + x | group): which factors there are, and what varies by each."""

from typing import NamedTuple

from skdirichlet._table.formula.syntax import Formula, as_call, as_column, quote, split, tokens
from skdirichlet._table.formula.terms import Algebra, Term


class Block(NamedTuple):
    """Effects of one factor that are correlated with each other, and with no others."""

    factor: list[str]  # the names of the columns that it combines
    has_intercept: bool
    terms: list[Term]

    def __str__(self) -> str:
        effects = " + ".join([str(int(self.has_intercept)), *map(":".join, self.terms)])
        return f"{effects} | {':'.join(map(quote, self.factor))}"


def factors_of(bar: str, formula: Formula) -> list[list[str]]:
    """List a bar term's factors: "a/b" is the combination "a:b", then "a"."""
    left, *rights = split(bar, "|", "||")
    right = " | ".join(rights)
    if len(crossed := split(_bare(right), "+")) > 1:
        mark = "||" if _is_uncorrelated(bar) else "|"
        apart = [f"{left} {mark} {part}" for part in crossed]
        bars = [new for old in formula.bars for new in (apart if old == bar else [old])]
        raise ValueError(
            f"The formula's term ({bar}) has several factors. Give each a term of its own: "
            f"{str(formula._replace(bars=bars))!r}."
        )
    factors: list[list[str]] = [[]]
    for level in _levels(right):
        factors.insert(0, list(dict.fromkeys([*factors[0], *_grouping_columns(level, bar)])))
    return factors[:-1]


def read_bars(formula: Formula, algebra: Algebra) -> list[list[Block]]:
    """Return each factor's blocks, the main factor first, or refuse with a formula that works.

    As in lme4, "||" gives each term a block of its own.
    """
    factors: dict[frozenset[str], list[Block]] = {}
    fault = ""
    for text in formula.bars:
        has_intercept, terms = algebra.expand(split(text, "|", "||")[0] or "0")
        if not (has_intercept or terms):
            has_intercept, fault = True, f"({text}) has no effects"
        parts = [(has_intercept, terms)]
        if _is_uncorrelated(text):
            parts = [*[(True, [])] * has_intercept, *((False, [term]) for term in terms)]
        for factor in factors_of(text, formula):
            blocks = factors.setdefault(frozenset(factor), [])
            for part in parts:
                block = _less(Block(factor, *part), blocks)
                if block[1:] != part:
                    fault = (
                        f"({text}) repeats an effect that an earlier term gives the same factor, "
                        "so the data could not tell the two apart"
                    )
                blocks += [block] * bool(block.has_intercept or block.terms)
    if fault:
        bars = [str(block) for blocks in factors.values() for block in blocks]
        raise ValueError(
            f"The formula's term {fault}. The nearest formula that works is "
            f"{str(formula._replace(bars=bars))!r}."
        )
    return list(factors.values())


def _less(block: Block, earlier: list[Block]) -> Block:
    """Take out the effects that earlier blocks have."""
    taken = {frozenset(term) for other in earlier for term in other.terms}
    return Block(
        block.factor,
        block.has_intercept and not any(other.has_intercept for other in earlier),
        [term for term in block.terms if frozenset(term) not in taken],
    )


def _is_uncorrelated(bar: str) -> bool:
    return ("||", 0) in tokens(bar)


def _bare(text: str) -> str:
    """Strip what a grouping factor does not need: brackets, and the word that it is a factor."""
    function, inner = as_call(text)
    return _bare(inner) if function in ("", "C", "factor", "as.factor") else text


def _levels(text: str) -> list[str]:
    parts = split(_bare(text), "/")
    return parts if len(parts) == 1 else [level for part in parts for level in _levels(part)]


def _grouping_columns(text: str, bar: str) -> list[str]:
    function, inner = as_call(text := _bare(text))
    parts = split(inner, ",") if function == "interaction" else split(text, ":")
    if len(parts) > 1:
        return [name for part in parts for name in _grouping_columns(part, bar)]
    if (name := as_column(text)) is None:
        raise ValueError(
            f"The formula's term ({bar}) must have columns after its bar: (1 | a), (1 | a:b) or "
            "(1 | a/b). Write crossed factors as (1 | a) + (1 | b), and make a computed factor a "
            "column of X."
        )
    return [name]
