"""An expression as a Python tree: R's operators, what it may call, and its degree.

Column 3 of X is called `_3`. An expression is allowed only if a row's value cannot depend on the
other rows, which is decided from what it calls: trying it on some rows proves nothing.
"""

import ast
import re
from collections import Counter
from functools import reduce

import numpy as np

from skdirichlet._table.formula.functions import LEARNING, OWN

# Python's words bind as R's signs do: more loosely than comparisons. Its own & and | do not.
_SIGNS = {"|": "or", "||": "or", "&": "and", "&&": "and", "^": "**"}
_SPECIALS = {"%in%": "@", "%%": "%", "%/%": "//"}
_LOOSER_THAN_PRODUCTS = {"+", "-", "<", ">", "<=", ">=", "==", "!=", "=", ",", "|", "&", "!"}

# What works row by row, beside NumPy's ufuncs. The arguments of a look-up must hold no column.
_FUNCTIONS = set(OWN) - {"c", "float", "int", "str"}
_NUMPY = re.compile(
    r"np\.(where|select|choose|piecewise|clip|a?round|fix|sinc|isclose|nan_to_num|polyval"
    r"|(as)?array|(float|int)(32|64)|column_stack|(ones|zeros)_like)"
)
_METHODS = re.compile(
    "abs|round|clip|between|where|mask|astype|to_numpy|values|fillna|(is|not)(na|null)|dt|str"
    "|add|sub|mul|(true|floor)?div|mod|pow|eq|ne|lt|le|gt|ge"
)
_LOOK_UPS = {"_in", "isin", "digitize", "interp", "map", "replace", "apply"}
_ACROSS_ROWS = {"cat", "get_dummies", "extractall", "freq"}  # under .str and .dt
_DEGREES = range(1, 100)  # of a polynomial that floating point could still fit


class DependsOnOtherRows(ValueError):
    """The argument is the call that may."""


def parse(words: list[str]) -> ast.expr:
    """Read tokens in which the names are Python's, and the operators R's or Python's."""
    code: list[str] = []
    negations, in_product = [0], [False]  # at each depth of brackets
    for word in [*words, ","]:
        if word in (")", "]", ",", "|", "||", "&", "&&"):  # "!" reaches as far as these
            code += ")" * negations[-1]
            negations[-1] = 0
        if word in ("(", "["):
            negations, in_product = [*negations, 0], [*in_product, False]
        elif word in (")", "]"):
            negations, in_product = negations[:-1], in_product[:-1]
        elif word in ("*", "/") or word in _LOOSER_THAN_PRODUCTS:
            in_product[-1] = word in ("*", "/")
        elif word in _SPECIALS and in_product[-1]:
            raise SyntaxError(f"{word} after * or / needs brackets to say which comes first")
        negations[-1] += word == "!"
        code.append("(not" if word == "!" else (_SIGNS | _SPECIALS).get(word, word))
    return ast.parse(" ".join(code[:-1]), mode="eval").body


class AsInR(ast.NodeTransformer):
    """Make logic work on whole columns, and truths count as numbers in arithmetic."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        name = "_and" if isinstance(node.op, ast.And) else "_or"
        return reduce(lambda a, b: _call(name, a, b), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Not | ast.Invert):
            return _call("_not", operand)
        return ast.UnaryOp(node.op, _as_number(operand))

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.MatMult):
            return _call("_in", left, right)
        return ast.BinOp(_as_number(left), node.op, _as_number(right))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        name = ast.unparse(node.func)
        if name in ("np.invert", "np.bitwise_not", "np.bitwise_invert"):
            return _call("_not", *node.args)
        if _is_ufunc(name) or name in LEARNING | {"log", "pmin", "pmax"}:
            node.args = [_as_number(argument) for argument in node.args]
        return node


def check_rows(node: ast.AST) -> None:
    """Raise `DependsOnOtherRows`, unless all that is done to the columns is done row by row."""
    if isinstance(node, ast.Attribute) and ast.unparse(node) == "np.random":
        raise DependsOnOtherRows("np.random")
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call) and _has_column(node):
        name = ast.unparse(node.func)
        last, is_method = name.rpartition(".")[2], _has_column(node.func)
        if name in LEARNING:  # their options are read only in `fit`
            children = [*node.args[:1], *(k for k in node.keywords if k.arg in ("x", "data"))]
        elif last in _LOOK_UPS:
            table = [*node.args[not is_method :], *node.keywords]
            if any(map(_has_column, table)):
                raise DependsOnOtherRows("%in%" if last == "_in" else last)
        elif not (is_method or name in _FUNCTIONS or _is_ufunc(name) or _NUMPY.fullmatch(name)):
            raise DependsOnOtherRows(name)
    elif isinstance(node, ast.Attribute) and _has_column(node):
        if not _is_row_wise(node):
            raise DependsOnOtherRows(f".{node.attr}")
    elif isinstance(node, ast.Subscript) and _has_column(node.value):
        picks_column = ast.unparse(node.slice).lstrip("(").startswith(":,")
        if not (picks_column or getattr(node.value, "attr", "") == "str"):
            raise DependsOnOtherRows("[]")
    for child in children:
        check_rows(child)


def powers(node: ast.expr) -> dict[str, int]:
    """Return a product's degree in each of its parts, by their code.

    A change of origin or units is ignored, so (x - 1)**2 * z has 2 in x and 1 in z.
    """
    if not _has_column(node):
        return {}
    if isinstance(node, ast.Call) and node.args:
        if ast.unparse(node.func) in ("I", "center", "scale", "standardize", "poly"):
            return powers(node.args[0])
    elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        return powers(node.operand)
    elif isinstance(node, ast.BinOp):
        left, right = powers(node.left), powers(node.right)
        exponent = getattr(node.right, "value", None)
        if isinstance(node.op, ast.Mult):
            return dict(Counter(left) + Counter(right))
        if isinstance(node.op, ast.Add | ast.Sub) and not (left and right):
            return left or right
        if isinstance(node.op, ast.Div) and not right:
            return left
        if isinstance(node.op, ast.Pow) and exponent in _DEGREES:
            return {part: degree * int(exponent or 0) for part, degree in left.items()}
    return {ast.unparse(node): 1}


def largest_basis(node: ast.expr) -> int:
    """Return the most columns that a polynomial or spline in the expression asks for."""
    sizes = [0]
    for call in ast.walk(node):
        if isinstance(call, ast.Call) and getattr(call.func, "id", "") in LEARNING:
            options = [k.value for k in call.keywords if k.arg in ("df", "degree")]
            if ast.unparse(call.func) not in ("center", "scale", "standardize"):
                sizes += [getattr(option, "value", 0) for option in [*call.args[1:2], *options]]
    return max(size for size in sizes if isinstance(size, int))


def _is_row_wise(node: ast.Attribute) -> bool:
    accessor = getattr(node.value, "attr", "")
    if accessor in ("dt", "str"):
        return node.attr not in _ACROSS_ROWS
    if isinstance(node.value, ast.Call) and ast.unparse(node.value.func).endswith(".isocalendar"):
        return node.attr in ("year", "week", "day")
    if accessor == "cat":
        return node.attr == "codes"
    if node.attr == "cat":  # only a column's own levels are kept from `fit`
        return isinstance(node.value, ast.Name)
    return node.attr in _LOOK_UPS or _METHODS.fullmatch(node.attr) is not None


def _is_ufunc(name: str) -> bool:
    function = getattr(np, name[3:], None) if name.startswith("np.") else OWN.get(name)
    return isinstance(function, np.ufunc) and function.signature is None


def _has_column(node: ast.AST) -> bool:
    return any(isinstance(n, ast.Name) and re.fullmatch(r"_\d+", n.id) for n in ast.walk(node))


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _as_number(node: ast.expr) -> ast.expr:
    """Columns of truths are loaded as numbers already."""
    plain = isinstance(node, ast.Name | ast.Constant | ast.BinOp) or not _has_column(node)
    return node if plain else _call("_number", node)
