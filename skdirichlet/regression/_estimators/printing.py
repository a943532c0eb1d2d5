"""A fitted regression as one report, in text or HTML."""

from __future__ import annotations

import warnings
from html import escape
from typing import Any

import numpy as np
import pandas as pd

_OF_THE_EFFECTS = ("effect_", "other_", "noise_variance")  # rows that the components restate


def as_text(model: Any) -> str:
    facts, tables = _gather(model)
    lines = [type(model).__name__, *(f"{name}: {fact}" for name, fact in facts.items())]
    for title, table in tables.items():
        lines += ["", title, table.to_string(float_format=_number, na_rep="")]
    return "\n".join(line.rstrip() for line in "\n".join(lines).splitlines())


def as_html(model: Any) -> str:
    facts, tables = _gather(model)
    lines = "".join(f"<br>{escape(name)}: {escape(fact)}" for name, fact in facts.items())
    parts = [f"<p><b>{type(model).__name__}</b>{lines}</p>"]
    for title, table in tables.items():
        parts += [f"<p><b>{escape(title)}</b></p>", table.to_html(float_format=_number, na_rep="")]
    return f"<div>{''.join(parts)}</div>"


def _gather(model: Any) -> tuple[dict[str, str], dict[str, pd.DataFrame]]:
    """A few facts, and the tables that have rows."""
    layout, predictive = model._layout, model._restore()
    facts = {}
    if layout["formula"] is not None:
        facts["Formula"] = layout["formula"]["text"] or model.formula
    if note := model._outcome_note():
        name, _, fact = note.partition(": ")
        facts[name.capitalize()] = fact
    facts["Rows"] = f"{model._fingerprint['n_rows']:,}"
    factors = [f"{len(each['levels']):,} of {each['name']} (normal)" for each in layout["others"]]
    if predictive.has_effects:
        factors.insert(
            0, f"{len(model.groups_):,} of {model._factor_name(0)} ({predictive.effects_name})"
        )
    facts["Groups"] = ", ".join(factors) or "no effects"
    facts["Inference"] = (
        "variational, and so approximate" if hasattr(model, "lower_bound_") else "MCMC"
    )
    if hasattr(model, "marginal_likelihood_"):
        value, error = model.marginal_likelihood_, model.marginal_likelihood_se_
        facts["Log marginal likelihood"] = f"{value:,.2f} (standard error {error:.2f})"

    summary = model.summary().rename_axis(columns=None)
    if "ess" in summary:
        summary["ess"] = summary["ess"].round()
    with warnings.catch_warnings(action="ignore"):  # what is missing shows as a blank
        components = model.variance_components()
    is_fixed = summary.index.isin(["intercept", *model._coefficient_rows().values()])
    tables = {
        "Coefficients, with 90% intervals": summary[is_fixed],
        "Variance components": components,
        "Other parameters": summary[~is_fixed & ~summary.index.str.startswith(_OF_THE_EFFECTS)],
    }
    return facts, {title: table for title, table in tables.items() if len(table)}


def _number(value: float) -> str:
    return f"{value:.0f}" if 1000 <= np.abs(value) < 1e7 else f"{value:.4g}"
