"""Every public name is in the API reference, and its docstring agrees with its code."""

import ast
import inspect
import re

import pytest
from numpydoc.docscrape import NumpyDocString

import skdirichlet
from skdirichlet import datasets, plots, priors
from skdirichlet._core.base import BayesianEstimator
from tests.estimators import problem
from tests.pages import ROOT


def public(*modules):
    return {name: getattr(module, name) for module in modules for name in module.__all__}


def entries(name, section):
    """Each name in a section of a docstring, with its type and its meaning."""
    found = NumpyDocString(inspect.getdoc(CALLED[name]))[section]
    return {each: entry for entry in found for each in entry.name.split(", ")}


CALLED = public(skdirichlet, priors, datasets)
BAYESIAN = [
    name for name, each in CALLED.items() if BayesianEstimator in getattr(each, "__mro__", ())
]


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^   (\w+)$", page, re.M)) == {*CALLED, *public(plots)}


@pytest.mark.parametrize("name", CALLED)
def test_every_parameter_has_a_meaning_and_its_true_default(name):
    described, parameters = entries(name, "Parameters"), inspect.signature(CALLED[name]).parameters
    assert set(described) == set(parameters)
    for each, parameter in parameters.items():
        stated = described[each].type.partition(", default=")[2]
        assert described[each].desc, each
        assert (ast.literal_eval(stated) if stated else parameter.empty) == parameter.default, each


@pytest.mark.parametrize("name", BAYESIAN)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_fitted_attribute_has_a_meaning(name):
    model, X, y = problem(name, inference="variational")
    described = {each for each, entry in entries(name, "Attributes").items() if entry.desc}
    assert {each for each in vars(model.fit(X, y)) if re.fullmatch("[a-z].*_", each)} <= described
