"""f(y | theta) under mixture effects: the collapsed sampler, on likelihoods of the centres.

Each group's deviation is integrated out first. That is exact for a Gaussian family; for the others
it is a convolution on a grid or, where a grid will not serve, is done on the quadratic and
corrected.
"""

from __future__ import annotations

import math

import numpy as np

from skdirichlet._numerics.compile import lean_kernel
from skdirichlet._numerics.stream import stream_of
from skdirichlet._numerics.vector_math import exp, greater, log
from skdirichlet.regression._evidence.importance import on_grid, reach, under_quadratic
from skdirichlet.regression._evidence.plan import Plan
from skdirichlet.regression._likelihood.deviations import reduce_sites
from skdirichlet.regression._likelihood.integrals import Conditional, integrate, tabulate
from skdirichlet.regression._likelihood.quadratic import Sites, is_exact
from skdirichlet.regression._model.parameters import Theta

_NARROW = 0.05  # within variance times information, below which 3 Gauss-Hermite points suffice
_MOST_EFFECTS = 1024  # grid points; groups that need more are nearly normal
_FINER = 2  # halvings past half an sd, where a cubic errs by under 1e-6 in a log-likelihood
_LEAST_INFORMATION = 4.0  # no likelihood is taken as flatter than this


def log_likelihood(plan: Plan, theta: Theta, rng: np.random.Generator) -> float:
    """The log of an unbiased estimate, without `Family.log_constant`."""
    within_precision = theta.within_precision
    given = plan.conditional(theta._replace(precision=within_precision))
    sites, height = reduce_sites(given.sites, within_precision)
    precision, own = theta.precision[0, 0], 1 / within_precision[0, 0]
    half = reach(sites, precision)
    size = plan.grid_size(2 * half, centre_spacing(plan, own))
    information = max(given.sites.information.max(), _LEAST_INFORMATION)
    is_narrow, far = own * information < _NARROW, reach(given.sites, 1 / (own + 1 / precision))
    n_effects = 0 if is_narrow else plan.grid_size(2 * far, (information + 1 / own) ** -0.5)
    if not size or not (is_narrow or 0 < n_effects <= _MOST_EFFECTS):

        def errors(partitions: np.ndarray) -> np.ndarray:
            return np.array([_error(plan, theta, given, sites, each, rng) for each in partitions])

        total = under_quadratic(plan, theta, sites, errors, rng)
        return total + height if is_exact(plan.model) else total
    size = max(size, 8 * math.ceil(half * math.sqrt(precision) / 2))
    # A centre's likelihood is as smooth as the deviations are wide: half their sd resolves it.
    halvings = max(int(math.log2(math.sqrt(own) / 2 * size / (2 * half))), 0)
    halvings = min(halvings, size.bit_length() - 1)  # the centres may have almost no spread
    grid = np.linspace(-half, half, -(-size >> halvings) << halvings)
    if is_narrow:
        shifts, shares = math.sqrt(3 * own) * np.array([-1, 0, 1]), np.log([1 / 6, 2 / 3, 1 / 6])

        def convolved(groups: np.ndarray) -> np.ndarray:
            tables = [tabulate(given, groups, grid[None] + shift) for shift in shifts]
            return np.logaddexp.reduce(tables + shares[:, None, None], axis=0)

    else:
        effects, stride = np.linspace(-far, far, n_effects), 1 << max(halvings - _FINER, 0)
        knots = -half + stride * (grid[1] - grid[0]) * np.arange(-1, len(grid) // stride + 2)
        kernel = np.exp(-((effects[:, None] - knots) ** 2) / (2 * own))
        kernel *= (effects[1] - effects[0]) / math.sqrt(2 * math.pi * own)
        kernel[kernel < 1e-100] = 0.0  # smaller products are slow to form

        def convolved(groups: np.ndarray) -> np.ndarray:
            at_knots, out = np.zeros((len(groups), len(knots))), np.empty((len(groups), len(grid)))
            _convolve(tabulate(given, groups, effects[None]), kernel, at_knots)
            _interpolate(at_knots, stride, out)
            return out

    return on_grid(plan, theta, -precision * grid**2 / 2, convolved, rng, halvings)


def centre_spacing(plan: Plan, own: float) -> float:
    """Deviations flatten a cluster's likelihood, so that a coarser grid resolves it."""
    return math.sqrt(plan.spacing**2 + 1.44 * own / len(plan.ranks))


@lean_kernel
def _convolve(table: np.ndarray, kernel: np.ndarray, out: np.ndarray) -> None:
    """out = log(exp(table) kernel), for an `out` of zeros."""
    for g in range(len(table)):
        top, line, result = -math.inf, table[g], out[g]
        for m in range(len(line)):
            top = greater(top, line[m])
        for m in range(len(line)):
            line[m] = exp(line[m] - top)
        for m in range(len(line)):
            likelihood, weights = line[m], kernel[m]
            if not likelihood < 1e-25:
                for c in range(len(result)):
                    result[c] += likelihood * weights[c]
        for c in range(len(result)):
            result[c] = top + log(result[c] + 1e-300)


@lean_kernel
def _interpolate(table: np.ndarray, stride: int, out: np.ndarray) -> None:
    """Lagrange's cubic, at `stride` points to each gap, from the second knot on."""
    for g in range(len(table)):
        for k in range(table.shape[1] - 3):
            before, here, after, beyond = (
                table[g, k],
                table[g, k + 1],
                table[g, k + 2],
                table[g, k + 3],
            )
            square, cube = (before + after) / 2 - here, (beyond - before) / 6 + (here - after) / 2
            slope, line = after - here - square - cube, out[g, stride * k :]
            for m in range(stride):
                t = m / stride
                line[m] = here + t * (slope + t * (square + t * cube))


def _error(
    plan: Plan,
    theta: Theta,
    given: Conditional,
    sites: Sites,
    labels: np.ndarray,
    rng: np.random.Generator,
) -> float:
    """The real likelihood over the centres' `sites`, at centres drawn from their posterior."""
    count, q = labels.max() + 1, len(theta.precision)
    precision, linear = np.tile(theta.precision, (count, 1, 1)), np.zeros((count, q, 1))
    np.add.at(precision, labels, sites.information)
    np.add.at(linear, labels, sites.linear[..., None])
    linear += np.linalg.cholesky(precision) @ rng.standard_normal(linear.shape)
    centres = np.linalg.solve(precision, linear)[labels, :, 0]
    shifted = given.sites.linear - np.einsum("gab,gb->ga", given.sites.information, centres)
    about = given._replace(
        fixed=given.fixed + plan.model.random_part(centres.T),
        sites=given.sites._replace(linear=shifted),
    )
    real = integrate(about, np.arange(len(labels))[None], stream_of(rng))[0, 0]
    slope = sites.linear - np.einsum("gab,gb->ga", sites.information, centres) / 2
    return real - np.sum(slope * centres)
