"""From the chains' output to what a fitted clusterer keeps, and to its warnings."""

from __future__ import annotations

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from skdirichlet._core.partitions import co_clustering, summary_partition
from skdirichlet._core.runner import Chains
from skdirichlet._table import warn
from skdirichlet.cluster._inference.draws import (
    AT_LIMIT,
    BASE_KAPPA,
    BASE_LOCATION,
    BASE_SCALE,
    COEF,
    EFFECT_SD,
    GROUP_CONCENTRATION,
    N_CLUSTERS,
    N_COMPONENTS,
    OBSERVATION_CONCENTRATION,
    SHARED_CONCENTRATION,
)
from skdirichlet.cluster._inference.papers.blocked import (
    CLUSTER_LIMIT,
    COMPONENT_LIMIT,
    BlockedSampler,
)
from skdirichlet.cluster._model.components.normal import rescaled, shifted
from skdirichlet.cluster._model.model import NestedModel
from skdirichlet.cluster._model.records import CATEGORY, LOCATION, WEIGHT
from skdirichlet.cluster._posterior.kept import Predictive, RowClusters
from skdirichlet.priors import Gamma

# Draws kept for densities: a quarter of all, or fewer when many rows make them much alike.
_DRAWS_TIMES_ROWS, _FEWEST_DRAWS, _RECORD_NUMBERS = 2_000_000, 200, 4_000_000
_ROW_CLUSTER_DRAWS = 40  # they only pick a row's likeliest cluster
_COMPARED_UNITS = 200  # 20,000 pairs show any real disagreement
# In co-clustering: several times the gaps of chains that mix.
_MOST_MEAN_GAP, _MOST_PAIR_GAP = 0.1, 0.9
_MOST_AT_LIMIT = 0.01  # of a chain's draws; the full model itself goes that far now and then


def named_draws(model: NestedModel, chains: Chains, grouped: bool) -> dict[str, np.ndarray]:
    """The arrays of `posterior_`."""
    trace, (d, p) = chains.trace, model.first_coef.shape
    counts = trace[:, :, N_CLUSTERS if grouped else N_COMPONENTS]
    draws = {"n_clusters": counts.astype(np.int64)}
    for name, entry in (
        ("group_concentration", GROUP_CONCENTRATION),
        ("observation_concentration", OBSERVATION_CONCENTRATION),
        ("shared_concentration", SHARED_CONCENTRATION),
    ):
        if isinstance(model.priors.get(name), Gamma):
            draws[name] = trace[:, :, entry].copy()
    if model.has_effects:
        draws["effect_variance"] = (trace[:, :, EFFECT_SD] * model.unit) ** 2
    if model.base.family == LOCATION:
        draws["common_variance"] = (trace[:, :, BASE_SCALE] * model.unit) ** 2
    if model.learns_base:
        draws["base_mean"] = model.frame["mean"][0] + trace[:, :, BASE_LOCATION] * model.unit
        draws["base_kappa"] = trace[:, :, BASE_KAPPA].copy()
    if "base_scale" in model.priors:
        draws["base_scale"] = model.priors["base_prior"].scale * trace[:, :, BASE_SCALE] ** 2
    if p:
        shape = (*trace.shape[:2], p) if d == 1 else (*trace.shape[:2], d, p)
        draws["coef"] = trace[:, :, COEF:].reshape(shape).copy()
    return draws


def group_partitions(chains: Chains) -> np.ndarray:
    """(chain, draw, group)."""
    return np.array([[snapshot.cluster_of for snapshot in chain] for chain in chains.snapshots])


def row_partitions(model: NestedModel, chains: Chains) -> np.ndarray:
    """(chain, draw, row), in the user's order: components, numbered across all clusters."""
    kept = [[s.components for s in chain if s.components is not None] for chain in chains.snapshots]
    return np.array(kept)[:, :, np.argsort(model.source)]


def labels_within(model: NestedModel, chains: Chains, cluster_of_row: np.ndarray) -> np.ndarray:
    """A summary partition of each cluster's rows by their components, or else their categories."""
    if model.base.family == CATEGORY:
        return model.outcomes[np.argsort(model.source), 0].astype(np.int64)
    components = row_partitions(model, chains)
    labels = np.empty(len(cluster_of_row), np.int64)
    for cluster in range(cluster_of_row.max() + 1):
        rows = np.flatnonzero(cluster_of_row == cluster)
        labels[rows] = summary_partition(np.concatenate(components[:, :, rows]))
    return labels


def _offsets(lengths: object) -> np.ndarray:
    return np.append(0, np.cumsum(np.asarray(lengths)))


def _coef(model: NestedModel, trace: np.ndarray) -> np.ndarray:
    return trace[:, COEF:].reshape(len(trace), *model.first_coef.shape).copy()


def _whitened(model: NestedModel, records: np.ndarray, trace: np.ndarray) -> np.ndarray:
    """A draw's records, with their distributions in the frame's units."""
    if not model.is_rescaled:
        return records
    return shifted(rescaled(records, trace[BASE_SCALE]), trace[BASE_LOCATION])


def make_predictive(model: NestedModel, chains: Chains, grouped: bool) -> Predictive:
    """The mixtures of evenly spaced draws."""
    n_chains, n_draws = chains.trace.shape[:2]
    total = max(min(n_chains * n_draws // 4, _DRAWS_TIMES_ROWS // model.n_rows), _FEWEST_DRAWS)
    total = min(
        total, max(_RECORD_NUMBERS // chains.snapshots[0][-1].records.size, _ROW_CLUSTER_DRAWS)
    )
    n_kept = len(chains.kept)
    places = np.linspace(0, n_kept - 1, min(-(-total // n_chains), n_kept)).round().astype(int)
    snapshots = [chain[place] for chain in chains.snapshots for place in places]
    trace = np.concatenate(chains.trace[:, chains.kept[places]])
    predictive: Predictive = {
        "frame": model.frame,
        "records": np.concatenate(
            [_whitened(model, s.records, own) for s, own in zip(snapshots, trace, strict=True)]
        ),
        "starts": _offsets(np.concatenate([s.lengths for s in snapshots])),
        "first": _offsets([len(s.lengths) for s in snapshots]),
        "coef": _coef(model, trace),
        "cluster_of": np.array([s.cluster_of for s in snapshots]),
        "group_concentration": trace[:, GROUP_CONCENTRATION] * grouped,
        "kept": chains.kept[places],
        "discount": model.discount,
    }
    if model.has_effects:
        values = np.array([s.effects for s in snapshots])
        predictive["effects"] = {"values": values, "sd": trace[:, EFFECT_SD].copy()}
    if model.is_rescaled:
        predictive["scaling"] = trace[:, [BASE_LOCATION, BASE_SCALE, BASE_KAPPA]]
    if model.shared_concentration is not None:
        predictive["pool"] = {
            "shares": np.concatenate([s.shares for s in snapshots]),
            "within": trace[:, OBSERVATION_CONCENTRATION].copy(),
            "shared": trace[:, SHARED_CONCENTRATION].copy(),
        }
    return predictive


def make_row_clusters(model: NestedModel, chains: Chains, labels: np.ndarray) -> RowClusters:
    """Some draws' components, each shared among the summary clusters that its rows are in."""
    draws = [
        (_whitened(model, snapshot.records, trace), snapshot.components, trace)
        for chain, traces in zip(chains.snapshots, chains.trace[:, chains.kept], strict=True)
        for snapshot, trace in zip(chain, traces, strict=True)
        if snapshot.components is not None
    ]
    draws = draws[:: -(-len(draws) // _ROW_CLUSTER_DRAWS)]
    tables, owners, lengths = [], [], []
    for records, components, _ in draws:
        keys = labels[model.source] * len(records) + components
        pairs, counts = np.unique(keys, return_counts=True)
        tables.append(records[pairs % len(records)])
        tables[-1][:, WEIGHT] = counts
        owner, length = np.unique(pairs // len(records), return_counts=True)
        owners.append(owner)
        lengths.append(length)
    return {
        "frame": model.frame,
        "records": np.concatenate(tables),
        "starts": _offsets(np.concatenate(lengths)),
        "first": _offsets([len(owner) for owner in owners]),
        "coef": _coef(model, np.array([trace for *_, trace in draws])),
        "label": np.concatenate(owners),
    }


def warn_if_chains_disagree(partitions: np.ndarray, units: str, advice: str) -> None:
    """Compare the chains' co-clustering, from `partitions` (chain, draw, unit), on some units."""
    n_chains, _, n_units = partitions.shape
    if n_chains < 2 or n_units < 2:
        return
    some = np.linspace(0, n_units - 1, min(n_units, _COMPARED_UNITS)).astype(int)
    pairs = np.triu_indices(len(some), 1)
    together = np.array([co_clustering(chain[:, some])[pairs] for chain in partitions])
    mean_gap = max(np.abs(together - one).mean(axis=1).max() for one in together)
    pair_gap = np.ptp(together, axis=0).max()
    if mean_gap > _MOST_MEAN_GAP or pair_gap > _MOST_PAIR_GAP:
        warn(
            f"The chains disagree on which {units} cluster together: two chains' co-clustering "
            f"probabilities differ by {mean_gap:.2f} on average, and by up to {pair_gap:.2f} for "
            f"one pair. So the clusters depend on where a chain started. Raise n_warmup and "
            f"n_draws{advice}.",
            ConvergenceWarning,
        )


def warn_if_truncated(sampler: BlockedSampler, chains: Chains) -> None:
    """Say when a chain used the last cluster or component that the truncation allows."""
    levels = sampler.n_clusters, sampler.n_components
    flags = chains.trace[:, :, AT_LIMIT].astype(int)
    for flag, what in ((CLUSTER_LIMIT, "cluster (K)"), (COMPONENT_LIMIT, "component (L)")):
        share = ((flags & flag) > 0).mean(axis=1).max()
        if share > _MOST_AT_LIMIT:
            warn(
                f"A chain reached the limit of truncation={levels}: it used the last {what} in "
                f"{share:.0%} of its draws, so the data may need more. Raise `truncation`, or use "
                "sampler='auto', which truncates nothing."
            )
