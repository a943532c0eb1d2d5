"""States and data drawn from the prior, for Geweke's test. No sampling code is shared."""

from dataclasses import dataclass

import numpy as np

from skdirichlet.cluster._inference.mcmc.state import first_state, recount
from skdirichlet.cluster._model.building import build_model
from skdirichlet.cluster._model.components import empty_tables, with_kappa
from skdirichlet.cluster._model.model import whiten
from skdirichlet.cluster._model.options import Options
from skdirichlet.cluster._model.pool import SHARE, SHARED, WITHIN, cluster_counts
from skdirichlet.cluster._model.records import END, LOCATION, POISSON, WEIGHT, in_use
from skdirichlet.priors import Gamma, Normal, NormalInverseWishart

BASES = {
    1: NormalInverseWishart([1], 0.3, 5, [[3]]),
    2: NormalInverseWishart([1, -1], 0.7, 6, [[3, 1], [1, 2]]),
}


def stick_breaking(n, concentration, level, rng):
    breaks = np.append(rng.beta(1, concentration, level - 1), 1)
    weights = breaks * np.cumprod(np.append(1, 1 - breaks[:-1]))
    return np.searchsorted(np.cumsum(weights)[:-1], rng.random(n))


def restaurant(n, concentration, _, rng, discount=0.0):
    labels, sizes = [], []
    for seated, u in enumerate(rng.random(n)):
        label, left = 0, u * (seated + concentration)
        while label < len(sizes) and (left := left - sizes[label] + discount) >= 0:
            label += 1
        sizes[label:] = [sum(sizes[label : label + 1]) + 1, *sizes[label + 1 :]]
        labels.append(label)
    return np.array(labels, int)


@dataclass
class Prior:
    """A model of d outcomes, the first of them rounded, and one covariate."""

    sites: np.ndarray
    d: int
    shared: bool = False
    truncation: tuple | None = None

    def __post_init__(self):
        rng, n, d = np.random.default_rng(0), len(self.sites), self.d
        self.model = build_model(
            rng.normal(size=(n, d)),
            rng.normal(size=(n, 1)),
            self.sites,
            np.array([1.0, 0.0])[:d],
            Options(
                group_concentration=Gamma(3, 2),
                observation_concentration=Gamma(3, 2),
                shared_concentration=Gamma(4, 2) if self.shared else None,
                base_prior=BASES[d],
                coef_prior=Normal([0.3, 0][:d], 0.4),
            ),
        )

    def draw(self, rng):
        model, seat = self.model, stick_breaking if self.truncation else restaurant
        n_clusters, n_components = self.truncation or (model.n_groups, model.n_rows + 6)
        between, within = rng.gamma(3, 1 / 2, 2)
        cluster_of = seat(model.n_groups, between, n_clusters, rng)
        state = first_state(model, cluster_of, (n_clusters, n_components + 1), rng)
        for cluster in np.unique(cluster_of):
            rows = np.flatnonzero(cluster_of[model.group] == cluster)
            state.rows.labels[rows] = 1 + seat(len(rows), within, n_components, rng)
        state.group_concentration, state.observation_concentration = between, within
        state.coef = rng.normal([[0.3], [0]][: self.d], 0.4)
        state = self._share(state, rng) if self.shared else state
        end = n_components if self.truncation else state.rows.labels.max()
        state.tables[:, 0, WEIGHT], state.tables[:, 0, END] = within, end + 1
        self.redraw_data(state, rng)
        return state

    def _share(self, state, rng):
        """The Chinese restaurant franchise: each cluster's components are drawn from one urn."""
        cluster, labels, shared = (
            state.cluster_of[self.model.group],
            state.rows.labels,
            rng.gamma(4, 1 / 2),
        )
        table = np.unique(cluster * 100 + labels, return_inverse=True)[1]
        dish = restaurant(table.max() + 1, shared, None, rng)
        labels[:] = 1 + dish[table]
        pools, state.shared_concentration = state.tables, shared
        pools[0, 0, [WITHIN, SHARED]] = state.observation_concentration, shared
        pools[0, : dish.max() + 2, SHARE] = rng.dirichlet([shared, *np.bincount(dish)])
        for slots in (labels, 0):
            np.add.at(cluster_counts(self.d, pools[0]), (slots, cluster), 1)
        return state

    def redraw_data(self, state, rng):
        """New atoms from the prior, and new outcomes from them, given labels and coefficients."""
        model, base, d = self.model, BASES[self.d], self.d
        keys = state.table_of[model.group] * 100 + state.rows.labels
        component = np.unique(keys, return_inverse=True)[1]
        root = np.linalg.cholesky(np.linalg.inv(base.scale))
        factors = rng.normal(size=(component.max() + 1, int(base.df), d)) @ root.T
        spreads = np.linalg.cholesky(np.linalg.inv(factors.mT @ factors))[component]
        noise = rng.normal(size=(len(factors), d))[component] / np.sqrt(base.kappa)
        noise += rng.normal(size=noise.shape)
        exact = (
            base.mean + np.einsum("nab,nb->na", spreads, noise) + model.covariates @ state.coef.T
        )
        model.outcomes[:] = whiten(
            model.frame, np.column_stack([exact[:, 0].round(), exact[:, 1:]])
        )
        state.rows.values[:] = whiten(model.frame, exact) - model.fixed_part(state.coef)
        state.rows.centres[:] = model.outcomes - model.fixed_part(state.coef)
        recount(model, state)

    def statistics(self, state):
        """Functions of the parameters, and of how they fit the data."""
        used, (values, centres, labels, *_) = in_use(state.tables), state.rows
        sizes, cluster = state.tables[:, :, 0][used], state.cluster_of[self.model.group]
        keys = state.table_of[self.model.group] * 100 + labels
        gaps = np.tanh(np.abs(values[:, None] - values).sum(axis=2) / 2)
        found = [
            len(sizes),
            np.count_nonzero(state.cluster_sizes()),
            state.cluster_of[-1] == state.cluster_of[len(state.cluster_of) // 2],
            np.square(sizes).sum(),
            np.count_nonzero(sizes == 1),
            state.group_concentration,
            state.observation_concentration,
            *state.coef.flat,
            np.square(state.coef).sum(),
            ((keys[:, None] == keys) * gaps).mean(),
            np.tanh(values * (values - centres)).mean(),
            np.tanh(values[:, :1] * self.model.covariates).mean(),
        ]
        if self.shared:
            shares, n_pairs = state.tables[0, :, SHARE], len(np.unique(cluster * 100 + labels))
            found += [state.shared_concentration, shares[0], shares[labels].mean(), n_pairs]
        return found


class Extended:
    """One rounded outcome or a count, under any of the options, with a discount."""

    def __init__(self, sites, **options):
        rng, n, is_count = np.random.default_rng(0), len(sites), "outcome" in options
        outcomes = rng.normal(size=(n, 1))
        if is_count:
            outcomes = np.column_stack([rng.poisson(3, n), rng.uniform(0.5, 2, n)])
        else:
            options["coef_prior"] = Normal(0.3, 0.4)
        urns = {
            "group_concentration": Gamma(3, 2),
            "observation_concentration": 1.3,
            "discount": 0.3,
        }
        covariates = rng.normal(size=(n, 1 - is_count))
        self.model = build_model(
            outcomes, covariates, sites, np.full(1, 0.5), Options(**urns | options)
        )

    def draw(self, rng):
        model, priors, between = self.model, self.model.priors, rng.gamma(3, 1 / 2)
        cluster_of = restaurant(model.n_groups, between, None, rng, model.discount)
        state, base = (
            first_state(model, cluster_of, (model.n_groups, model.n_rows + 7), rng),
            priors["base_prior"],
        )
        for cluster in np.unique(cluster_of):
            rows = np.flatnonzero(cluster_of[model.group] == cluster)
            state.rows.labels[rows] = 1 + restaurant(len(rows), 1.3, None, rng)
        state.group_concentration, state.coef = between, rng.normal(0.3, 0.4, state.coef.shape)
        if model.learns_base:
            kappa = rng.gamma(priors["base_kappa"].shape) / priors["base_kappa"].rate
            state.base = with_kappa(model.base, kappa)
            state.location = rng.normal(0, priors["base_mean"].sd) / model.unit
        if prior := priors.get("base_scale"):
            state.scale = np.sqrt(prior.scale / rng.gamma(prior.shape) / base.scale)
        elif model.is_rescaled:
            state.scale = np.sqrt(base.scale / rng.gamma(base.shape)) / model.unit
        if model.has_effects:
            state.effect_sd = (
                abs(rng.normal(0, priors["effect_prior"].scale)) / model.unit / state.scale
            )
            state.effects = rng.normal(0, state.effect_sd, model.n_groups)
        state.rows.steps[:] /= state.scale
        state.tables = empty_tables(state.base, *state.tables.shape[:2], 1.3)
        state.tables[:, 0, END] = state.rows.labels.max() + 1
        self.redraw_data(state, rng)
        return state

    def redraw_data(self, state, rng):
        model, base, rows = self.model, state.base, state.rows
        component = np.unique(
            state.cluster_of[model.group] * 100 + rows.labels, return_inverse=True
        )[1]
        n = component.max() + 1
        if base.family == POISSON:
            rates = rng.gamma(base.df, 1 / base.kappa, n)[component]
            rows.values[:, 0] = rng.poisson(rates * rows.values[:, 1])
        else:
            sds = (
                np.ones(n)
                if base.family == LOCATION
                else (2 * rng.gamma(base.df / 2, size=n)) ** -0.5
            )
            values = rng.normal(rng.normal(0, sds / np.sqrt(base.kappa))[component], sds[component])
            # A cell that is placed at random about the value is as good as a fixed grid.
            rows.values[:, 0] = values
            rows.centres[:, 0] = values + rows.steps[0] * (rng.random(len(values)) - 0.5)
        recount(model, state)

    def statistics(self, state):
        model, values = self.model, state.rows.values[:, 0]
        cluster, sizes = state.cluster_of[model.group], state.tables[:, :, 0][in_use(state.tables)]
        keys, gaps = (
            cluster * 100 + state.rows.labels,
            np.tanh(np.abs(values[:, None] - values) / 2),
        )
        found = [
            len(sizes),
            np.count_nonzero(state.cluster_sizes()),
            state.cluster_of[-1] == state.cluster_of[-2],
            state.group_concentration,
            ((keys[:, None] == keys) * gaps).mean(),
            np.tanh(values / 3).mean(),
            *state.coef.flat,
            state.location,
            *np.log([state.scale, state.base.kappa]),
        ]
        if model.has_effects:
            z = state.effects / state.effect_sd
            pairs = (state.cluster_of[:, None] == state.cluster_of) * np.outer(z, z)
            found += [
                state.effect_sd * state.scale,
                (z**2).mean(),
                pairs.mean(),
                np.tanh(z[model.group] * values).mean(),
            ]
        return np.round(found, 9)
