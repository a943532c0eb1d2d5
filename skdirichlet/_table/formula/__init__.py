"""lme4's formulas. formulaic supplies splines, polynomials and contrasts; it is imported on use.

It never sees the name of a column, which reaches it only as a placeholder, and the layout keeps
nothing of it but the numbers that its transforms learned.
"""

from skdirichlet._table.formula.reading import read_formula, read_formula_new, read_left_side

__all__ = ["read_formula", "read_formula_new", "read_left_side"]
