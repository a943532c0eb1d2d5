import pytest

from skdirichlet.cluster._inference.mcmc import tuning

# Reversible jumps start at 40 rows, and their nodes at 80. Here both serve the smallest table,
# with nodes so coarse that their correction matters.
EAGER = tuning.Tuning(
    jump_share=0.6, least=0.7, fewest_rows=1.0, fewest_tries=12.0, rows_to_bin=3.0, coarseness=1e3
)


@pytest.fixture
def eager_jumps(monkeypatch):
    monkeypatch.setattr(tuning, "TUNING", EAGER)
    return EAGER
