"""Imports run one way: down the lists of docs/architecture.md."""

import ast
from pathlib import Path

import skdirichlet

PACKAGE = Path(skdirichlet.__file__).parent
# A part may import only from earlier entries. Those that share an entry never meet.
TOP = [
    ["_numerics", "priors", "datasets"],
    ["_table"],
    ["_core"],
    ["regression", "cluster"],
    ["comparison"],
    ["plots"],
]
ROOMS = [
    ["_model"],
    ["_likelihood"],
    ["_posterior"],
    ["_evidence"],
    ["_inference"],
    ["_estimators"],
]
# The clusterer's marginal likelihood runs chains of its own.
CLUSTER_ROOMS = [
    ["_model"],
    ["_inference"],
    ["_evidence"],
    ["_posterior"],
    ["_estimators"],
]


def imported(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def is_allowed(importer, target):
    """Both are dotted names below the package."""
    for order, own, other in zip(
        (TOP, CLUSTER_ROOMS if importer.startswith("cluster") else ROOMS),
        importer.split("."),
        target.split("."),
        strict=False,
    ):
        if own == "__init__":
            return True
        if own != other:
            rank = {name: at for at, names in enumerate(order) for name in names}
            return rank.get(other, len(order)) < rank[own]
        if own not in ("regression", "cluster"):
            break
    return True


def wrong_imports(name, source):
    ours = [t.removeprefix("skdirichlet.") for t in imported(source) if t.startswith("skdirichlet")]
    return [(name, target) for target in ours if not is_allowed(name, target)]


def test_no_import_runs_the_wrong_way():
    modules = {
        ".".join(p.relative_to(PACKAGE).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")
    }
    assert len(modules) > 100
    found = [wrong_imports(name, path.read_text("utf-8")) for name, path in modules.items()]
    assert sum(found, []) == []


def test_a_wrong_import_is_found():
    assert wrong_imports("_core.base", "from skdirichlet.regression._model import model")
    assert wrong_imports("cluster._model.model", "import skdirichlet.regression._model")
    assert wrong_imports("regression._model.model", "from skdirichlet.regression import _inference")
    assert wrong_imports("_table.reading", "from skdirichlet import compare_models")
