"""The layouts in which estimators are pickled, and the way from each to the next."""

from __future__ import annotations

import dataclasses
from typing import Any

# To change what is stored, raise this once for a release, bring older states up to date in the
# estimator's `_upgrade`, and add a sample of the new format beside the old ones in tests/stored.
FORMAT_VERSION = 3


def read_version(state: dict[str, Any], owner: str) -> int:
    """Take the format's number out of a pickled state, and refuse one from the future."""
    version = state.pop("_format_version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"This {owner} was saved in format {version}, and this skdirichlet "
            f"reads formats up to {FORMAT_VERSION}. Upgrade skdirichlet to open it."
        )
    return version


def fill_parameters(state: dict[str, Any], estimator: Any) -> None:
    """Give the parameters that a stored estimator predates their defaults: the old behaviour."""
    for field in dataclasses.fields(estimator):
        state.setdefault(field.name, field.default)
