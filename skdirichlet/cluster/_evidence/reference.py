"""The partition of the groups at which Chib's identity is used.

No partition of many groups is ever drawn twice, so its probability is built from factors. The main
chains give that of a core of groups. The other groups follow in blocks.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

LEAST_SHARE = 0.25  # of the draws must agree with the core, for that share to be precise
_SURE = -0.1  # the log share of a core that is hardly in doubt
_CORE_CANDIDATES = 48  # more would seldom keep that share
_MOST_BLOCKS, _BLOCK_SURPRISE = 6, 4.0  # a block's groups have about this much entropy, in nats
_COMPARED_DRAWS, _STARTS = 200, 16  # enough to rank the groups, and to start each run apart
_BATCHES = 4  # of each chain, for the error of that share


@dataclass(frozen=True)
class Core:
    """A partition of some groups. `anchor[j]` leads group j's cluster, or is -1 if j is free."""

    anchor: np.ndarray
    agreeing: np.ndarray  # the draws that agree with it, numbered through the chains
    log_share: float
    share_se: float

    @classmethod
    def trivial(cls, n_groups: int, n_draws: int) -> Core:
        """The first group alone, on which all draws agree."""
        return cls(np.where(np.arange(n_groups), -1, 0), np.arange(n_draws), 0.0, 0.0)

    @property
    def is_sure(self) -> bool:
        return self.log_share >= _SURE

    @property
    def free(self) -> np.ndarray:
        return np.flatnonzero(self.anchor < 0)

    @property
    def cluster_of(self) -> np.ndarray:
        return np.unique(np.append(self.anchor, -1), return_inverse=True)[1][:-1] - 1


@dataclass(frozen=True)
class Reference:
    """A partition. `anchor[j]` is the group in the core that leads group j's cluster."""

    core: Core
    anchor: np.ndarray
    blocks: list[np.ndarray]
    agreeing: np.ndarray  # (draw, group): a few draws that agree with the core

    @property
    def cluster_of(self) -> np.ndarray:
        return np.unique(self.anchor, return_inverse=True)[1]


def _candidates(draws: np.ndarray, summary: np.ndarray) -> np.ndarray:
    """The groups most surely in their summary cluster, taking the clusters in turn."""
    loyalty, n_clusters = np.zeros(len(summary)), int(summary.max()) + 1
    for labels in draws[:: -(-len(draws) // 100)].astype(np.int64):
        pair = np.unique(summary + n_clusters * labels, return_inverse=True)[1]
        loyalty += np.bincount(pair)[pair] ** 2 / np.bincount(labels)[labels]
    order = np.lexsort((-loyalty, summary))
    rank = np.arange(len(order)) - np.searchsorted(summary[order], summary[order])
    return order[np.argsort(rank, kind="stable")][: n_clusters + _CORE_CANDIDATES]


def _complete(led_by: np.ndarray, leaders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A leader for each group, from those of some draws (draw, group), and minus its log chance.

    They come from the most central draw, and not from each group's own mode, which would sort the
    groups too neatly and so move the clusters apart. A group that has no leader there takes its
    mode.
    """
    votes = np.array([(led_by == leader).sum(axis=0) for leader in leaders])
    groups, mode = np.arange(led_by.shape[1]), votes.argmax(axis=0)
    place = np.where(led_by < 0, mode, np.searchsorted(leaders, led_by))
    surprise = -np.log((votes[place, groups] + 0.5) / (len(led_by) + 0.5))
    best = (surprise + 2.0 * (led_by < 0)).sum(axis=1).argmin()
    return leaders[place[best]], surprise[best]


def choose_core(partitions: np.ndarray, summary: np.ndarray) -> Core:
    """A core on which many of the `partitions` (chain, draw, group) agree."""
    draws = partitions.reshape(-1, len(summary))
    leader = np.full((len(draws), int(draws.max()) + 1), -1, np.int32)  # by draw and cluster
    agreeing, anchor = np.arange(len(draws)), np.full(len(summary), -1)
    for group in _candidates(draws, summary):
        led_by = leader[agreeing, draws[agreeing, group]]
        votes = np.bincount(led_by + 1)
        if votes.max() >= LEAST_SHARE * len(draws):
            anchor[group] = votes.argmax() - 1
            agreeing = agreeing[led_by == anchor[group]]
            if anchor[group] < 0:
                anchor[group] = leader[agreeing, draws[agreeing, group]] = group

    hits = np.isin(np.arange(len(draws)), agreeing).reshape(len(partitions), -1)
    errors = [0.0]
    for n_batches in (len(hits), min(_BATCHES * len(hits), hits.size)):
        means = [batch.mean() for batch in np.array_split(hits.ravel(), n_batches)]
        errors += [float(np.std(means, ddof=1)) / n_batches**0.5] if n_batches > 1 else []
    return Core(anchor, agreeing, float(np.log(hits.mean())), max(errors) / hits.mean())


def choose_reference(partitions: np.ndarray, core: Core, rng: np.random.Generator) -> Reference:
    """The core, completed by one of the draws that agree with it."""
    draws, anchor = partitions.reshape(-1, len(core.anchor)), core.anchor.copy()
    rest, blocks, leaders = core.free, [], np.unique(anchor[anchor >= 0])
    if len(rest):
        some = draws[rng.permutation(core.agreeing)[:_COMPARED_DRAWS]]
        leader = np.full((len(some), int(some.max()) + 1), -1)
        np.put_along_axis(leader, some[:, leaders], leaders, axis=1)
        led_by = np.take_along_axis(leader, some[:, rest], axis=1)
        anchor[rest], surprise = _complete(led_by, leaders)
        # Every block gets its part of each cluster's sure and doubtful groups.
        order = rest[np.lexsort((surprise, anchor[rest]))]
        count = min(int(surprise.sum() / _BLOCK_SURPRISE) + 1, _MOST_BLOCKS, len(rest))
        blocks = [np.sort(order[at::count]) for at in range(count)]

    few = draws[rng.choice(core.agreeing, _STARTS)].astype(np.int64)
    return Reference(core, anchor, blocks, few)
