"""Run folds and chains on a Dask cluster. Needs `pip install "dask[distributed]"`.

For a real cluster, pass its scheduler's address to `Client`; every worker needs skdirichlet.
"""

from distributed import Client, LocalCluster
from joblib import parallel_config
from sklearn.model_selection import GroupKFold, cross_val_score

from skdirichlet import DirichletLinearRegressor
from skdirichlet.datasets import load_sleep_study

if __name__ == "__main__":
    X, y = load_sleep_study(return_X_y=True)
    model = DirichletLinearRegressor(group_column="subject", n_jobs=-1, random_state=0)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster),
        parallel_config(backend="dask"),
    ):
        print(
            f"On Dask, the log marginal likelihood is {model.fit(X, y).marginal_likelihood_:.4f}."
        )
        scores = cross_val_score(model, X, y, groups=X["subject"], cv=GroupKFold(3), n_jobs=-1)
        print(f"R squared for new subjects: {scores.round(2)}")
    model.set_params(n_jobs=1).fit(X, y)
    print(f"In this process, the log marginal likelihood is {model.marginal_likelihood_:.4f}.")
