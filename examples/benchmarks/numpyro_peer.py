"""What a Python user would write today: truncated stick-breaking with NUTS, in NumPyro."""

import os
import time

import numpy as np
import pandas as pd

N_STICKS = {"linear": 80}  # CD4 has about 45 clusters; the others have about 15
DEFAULT_STICKS = 30


def numpyro_fit(problem, n_warmup, n_draws):
    """Seconds after compiling, and a (1, draw) array for each quantity; None if not installed."""
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    try:
        import jax
        import numpyro
    except ImportError:
        return None
    import jax.numpy as jnp
    import numpyro.distributions as dist
    from numpyro.infer import NUTS

    numpyro.enable_x64()
    family, normal, (df, scale) = problem.family, problem.normal_priors(), problem.wishart_prior()
    n_sticks, prior = N_STICKS.get(family, DEFAULT_STICKS), problem.model.concentration
    group, labels = pd.factorize(problem.X["patient"])
    x, y = np.column_stack([np.ones(len(group)), problem.X[problem.features]]), problem.y.to_numpy()
    terms = np.array([0, *(1 + problem.features.index(name) for name in problem.slopes)])

    def model():
        coef = numpyro.sample(
            "coef", dist.Normal(normal["mean"].to_numpy(), normal["sd"].to_numpy())
        )
        concentration = numpyro.sample("concentration", dist.Gamma(prior.shape, prior.rate))
        shares = numpyro.sample("shares", dist.Beta(1, concentration).expand([n_sticks - 1]))
        log_weights = jnp.append(jnp.log(shares), 0) + jnp.append(0, jnp.log1p(-shares).cumsum())
        precision = numpyro.sample("precision", dist.Wishart(df, scale_matrix=np.linalg.inv(scale)))
        raw = numpyro.sample("raw", dist.Normal().expand([len(terms), n_sticks]))
        atoms = jnp.linalg.cholesky(jnp.linalg.inv(precision)) @ raw
        eta = (problem.offset + x @ coef)[:, None] + x[:, terms] @ atoms
        if family == "linear":
            noise = problem.model.noise_prior
            variance = numpyro.sample("noise", dist.InverseGamma(noise.shape, noise.scale))
            rows = dist.Normal(eta, jnp.sqrt(variance)).log_prob(y[:, None])
        elif family == "poisson":
            rows = y[:, None] * eta - jnp.exp(eta)
        else:
            link = jax.nn.log_sigmoid if family == "logit" else jax.scipy.special.log_ndtr
            rows = link((2 * y[:, None] - 1) * eta)
        joint = jax.ops.segment_sum(rows, group, len(labels)) + log_weights
        numpyro.factor("y", jax.nn.logsumexp(joint, axis=1).sum())
        numpyro.deterministic("reported", coef.at[terms].add(atoms @ jnp.exp(log_weights)))
        numpyro.deterministic("joint", joint)

    # The kernel is driven directly, so that compiling can be left out of the time.
    kernel = NUTS(model)
    state = kernel.init(jax.random.key(0), n_warmup, model_args=(), model_kwargs={})
    step = jax.jit(lambda state: kernel.sample(state, (), {})).lower(state).compile()
    start, kept = time.perf_counter(), []
    for _ in range(n_warmup + n_draws):
        state = jax.block_until_ready(step(state))
        kept.append(state.z)
    seconds = time.perf_counter() - start
    constrain, rng = jax.jit(kernel.postprocess_fn((), {})), np.random.default_rng(0)
    draws = []
    for values in map(constrain, kept[n_warmup:]):
        seats = np.argmax(values["joint"] + rng.gumbel(size=values["joint"].shape), axis=1)
        draws.append([*np.asarray(values["reported"]), len(set(seats.tolist()))])
    return seconds, dict(
        zip([*normal.index, "n_clusters"], np.array(draws).T[:, None], strict=True)
    )
