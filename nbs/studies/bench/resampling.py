"""The reweighting bootstraps and the jackknife, beside their literal forms and bare products."""

import time
from functools import partial

import numpy as np
import pandas as pd
from harness import Case, Timed, products

import twoclust as tc

DRAWS, BLOCK = 9999, 10


def network(n: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    effects, noise = rng.normal(size=n), np.triu(rng.normal(size=(n, n)), 1)
    Y = effects[:, None] + effects + noise + noise.T
    np.fill_diagonal(Y, 0)
    return Y


def panel(n: int) -> pd.DataFrame:
    rng, (i, t) = np.random.default_rng(0), np.indices((n, 50)).reshape(2, -1)
    x, z, u = rng.normal(size=(3, n))[:, i] + rng.normal(size=(3, 50))[:, t]
    noise = rng.normal(size=(3, len(i)))
    x, z = x + noise[0], z + noise[1]
    return pd.DataFrame({"i": i, "t": t, "x": x, "z": z, "y": x + u + noise[2]})


def literal_arrays(Y: np.ndarray, block: int, draws: int = 10) -> Timed:
    "Build each bootstrap array, for a few draws, and scale the time up."
    rng, n, start = np.random.default_rng(0), len(Y), time.perf_counter()
    for _ in range(draws):
        nodes = (rng.integers(n, size=(-(-n // block), 1)) + np.arange(block)).ravel()[:n] % n
        Y[np.ix_(nodes, nodes)].sum()
    return Timed((time.perf_counter() - start) * DRAWS / draws)


def literal_tables(df: pd.DataFrame, draws: int = 10) -> Timed:
    "Build each resampled table and fit it, for a few draws, and scale the time up."
    rng, table = np.random.default_rng(0), np.c_[np.ones(len(df)), df[["x", "z", "y"]]]
    table, start = table.reshape(-1, 50, 4), time.perf_counter()
    for _ in range(draws):
        rows = table[np.ix_(*(rng.integers(n, size=n) for n in table.shape[:2]))].reshape(-1, 4)
        np.linalg.solve(rows[:, :3].T @ rows[:, :3], rows[:, :3].T @ rows[:, 3])
    return Timed((time.perf_counter() - start) * DRAWS / draws)


def literal_jackknife(df: pd.DataFrame, refits: int = 10) -> Timed:
    "Refit without a few firms, and scale up to all firms and years. Cells are not counted."
    X, y, i = np.c_[np.ones(len(df)), df[["x", "z"]]], df.y.to_numpy(), df.i.to_numpy()
    start = time.perf_counter()
    for firm in range(refits):
        rest = X[i != firm]
        np.linalg.solve(rest.T @ rest, rest.T @ y[i != firm])
    return Timed((time.perf_counter() - start) * (i.max() + 51) / refits)


def one_slope(df: pd.DataFrame) -> pd.DataFrame:
    fit = tc.ols("y ~ x + C(i)", df, cluster=["i", "t"])
    return tc.multiplier(fit, seed=0, coefficients="x").conf_int()


def literal_dummies(df: pd.DataFrame, draws: int = 5) -> Timed:
    "Solve the weighted normal equations, for a few draws, and scale the time up."
    X = np.c_[df.x, pd.get_dummies(df.i, dtype=float)]
    rng, start = np.random.default_rng(0), time.perf_counter()
    for _ in range(draws):
        weighted = X.T * (rng.exponential(size=X.shape[1])[df.i] * rng.exponential(size=50)[df.t])
        np.linalg.solve(weighted @ X, weighted @ df.y.to_numpy())
    return Timed((time.perf_counter() - start) * DRAWS / draws)


def on_nodes(method, Y: np.ndarray, **options) -> pd.DataFrame:
    return method(tc.mean(Y, polyadic=True), seed=0, **options).conf_int()


def on_panel(method, df: pd.DataFrame, **options) -> pd.DataFrame:
    return method(tc.ols("y ~ x + z", df, cluster=["i", "t"]), **options).conf_int()


CASES = [
    Case(
        "Block bootstrap of dyads, 9,999 draws",
        f"{n:,} nodes",
        partial(network, n),
        {
            "twoclust": partial(on_nodes, tc.block_bootstrap, block=BLOCK),
            "one matrix product": partial(products, 1),
            "literal algorithm": partial(literal_arrays, block=BLOCK),
        },
    )
    for n in (1000, 3162)
]
CASES += [
    Case(
        "Pigeonhole bootstrap of dyads, 9,999 draws",
        "1,000 nodes",
        partial(network, 1000),
        {
            "twoclust": partial(on_nodes, tc.pigeonhole),
            "one matrix product": partial(products, 1),
            "literal algorithm": partial(literal_arrays, block=1),
        },
    ),
    Case(
        "Multiplier bootstrap of dyads, 9,999 draws",
        "1,000 nodes",
        partial(network, 1000),
        {"twoclust": partial(on_nodes, tc.multiplier), "one matrix product": partial(products, 1)},
    ),
]
CASES += [
    Case(task, f"{n:,} × 50", partial(panel, n), {"twoclust": ours, "literal algorithm": literal})
    for task, ours, literal in [
        (
            "Pigeonhole of OLS, 9,999 draws",
            partial(on_panel, tc.pigeonhole, seed=0),
            literal_tables,
        ),
        ("Two-way jackknife of OLS", partial(on_panel, tc.jackknife), literal_jackknife),
    ]
    for n in (1000, 10_000)
]
CASES += [
    Case(
        "Multiplier bootstrap of one slope beside 300 dummies, 9,999 draws",
        "300 × 50",
        partial(panel, 300),
        {"twoclust": one_slope, "literal algorithm": literal_dummies},
    )
]
