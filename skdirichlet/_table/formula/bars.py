"""The bar terms, such as (1 + x | group): which factors there are, and which slopes."""

from typing import NamedTuple

from skdirichlet._table.formula.syntax import (
    Formula,
    Term,
    as_call,
    as_column,
    expand,
    quote,
    split,
    tokens,
)


class Bar(NamedTuple):
    """The effects of one grouping factor."""

    factor: list[str]  # the names of the columns that it combines
    slopes: list[Term]

    def __str__(self) -> str:
        effects = " + ".join(["1", *map(":".join, self.slopes)])
        return f"{effects} | {':'.join(map(quote, self.factor))}"


def factors_of(bar: str) -> list[list[str]]:
    """List a bar term's factors: "a/b" is the combination "a:b", then "a"."""
    _, *right = split(bar, "|", "||")
    factors: list[list[str]] = [[]]
    for level in split(" | ".join(right), "/"):
        names = [_grouping_column(part, bar) for part in split(_bare(level), ":")]
        factors.insert(0, list(dict.fromkeys([*factors[0], *names])))
    return factors[:-1]


def read_bars(formula: Formula, fixed: list[Term], dot: list[str]) -> list[Bar]:
    """Return the factors, the main one first, or refuse with the nearest formula that works."""
    faults: list[str] = []
    merged: dict[frozenset[str], Bar] = {}
    for text in formula.bars:
        has_intercept, slopes = expand(split(text, "|", "||")[0], dot)
        if ("||", 0) in tokens(text):
            faults.append("uncorrelated effects (||)")
        if not has_intercept:
            faults.append("a bar term with no intercept")
        for factor in factors_of(text):
            if frozenset(factor) in merged:
                faults.append("two bar terms for one factor")
            known = merged.setdefault(frozenset(factor), Bar(factor, [])).slopes
            known += [slope for slope in slopes if find(slope, known) is None]
    bars = list(merged.values())
    if any(bar.slopes for bar in bars[1:]):
        faults.append("slopes on any factor but the first")
        main, *others = sorted(bars, key=lambda bar: not bar.slopes)
        bars = [main, *(Bar(bar.factor, []) for bar in others)]
    lacking = [slope for bar in bars for slope in bar.slopes if find(slope, fixed) is None]
    if lacking:
        faults.append("a random slope that is not in the fixed part too")
    if faults:
        kept = [formula.fixed] * (formula.fixed != "1" or not lacking)
        nearest = formula._replace(
            fixed=" + ".join([*kept, *map(":".join, lacking)]), bars=list(map(str, bars))
        )
        raise ValueError(
            f"The formula has what is not supported: {'; '.join(dict.fromkeys(faults))}. The "
            f"nearest that works is {str(nearest)!r}."
        )
    return bars


def find(term: Term, terms: list[Term]) -> int | None:
    """Return a term's position among others, whatever its spaces and the order of its parts."""
    keys = [{_squeeze(variable) for variable in other} for other in (term, *terms)]
    return keys.index(keys[0], 1) - 1 if keys[0] in keys[1:] else None


def _squeeze(variable: str) -> str:
    return variable if variable.startswith("`") else variable.replace(" ", "")


def _bare(text: str) -> str:
    """Strip what a grouping factor does not need: brackets, and the word that it is a factor."""
    function, inner = as_call(text)
    return _bare(inner) if function in ("", "C", "factor", "as.factor") else text


def _grouping_column(text: str, bar: str) -> str:
    if (name := as_column(_bare(text))) is None:
        raise ValueError(
            f"The formula's term ({bar}) must have columns after its bar: (1 | a), (1 | a:b) or "
            "(1 | a/b). Write crossed factors as (1 | a) + (1 | b), and make a computed factor a "
            "column of X."
        )
    return name
