"""Small real grouped tables that load offline. Each one's ``DESCR`` credits its source."""

from skdirichlet.datasets._loaders import (
    load_contraception,
    load_epilepsy,
    load_schools,
    load_sleep_study,
    load_wages,
)

__all__ = ["load_contraception", "load_epilepsy", "load_schools", "load_sleep_study", "load_wages"]
