"""The wild cluster bootstrap with its interval, beside wildboottest's p-value alone."""

import time
from functools import partial

import numpy as np
import pandas as pd
from harness import Case, Timed

import twoclust as tc

DRAWS = 9999


def panel(rows: int, states: int, years: int = 20) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"state": rng.integers(states, size=rows)})
    df["year"] = rng.integers(years, size=rows)
    for name in ("y", "x", "a", "b", "c"):
        df[name] = rng.normal(size=states)[df.state] + rng.normal(size=rows)
    return df


def fitted(rows: int, states: int, effects: bool) -> dict:
    "Each side's model, made before the clock starts. The peer needs the effects as dummies."
    import statsmodels.api as sm

    df = panel(rows, states)
    formula = "y ~ x + a + b + c" + " | state + year" * effects
    X = df[["x", "a", "b", "c"]].assign(one=1.0)
    if effects:
        dummies = pd.get_dummies(df[["state", "year"]].astype(str), drop_first=True, dtype=float)
        X = X.join(dummies)
    return {"df": df, "formula": formula, "model": sm.OLS(df.y, X)}


def ours(data: dict, cluster: str | list[str] = "state") -> pd.DataFrame:
    "The fit is timed too, since the peer does its own fitting."
    fit = tc.ols(data["formula"], data["df"], cluster=cluster)
    return tc.wild(fit, draws=DRAWS, seed=0, coefficients="x").to_frame()


def peer(data: dict) -> pd.DataFrame:
    from wildboottest.wildboottest import wildboottest

    cluster = data["df"].state.to_numpy()
    return wildboottest(data["model"], B=DRAWS, cluster=cluster, param="x", seed=0, show=False)


def peer_compiled(data: dict) -> Timed:
    "wildboottest compiles a kernel anew in every call. This leaves that time out."
    from numba.core import event

    compiling, start = event.TimingListener(), time.perf_counter()
    with event.install_listener("numba:compile", compiling):
        peer(data)
    return Timed(time.perf_counter() - start - compiling.duration)


def careers(rows: int) -> dict:
    "Five rows for each worker and twenty for each firm. One row in ten is at another firm."
    rng, worker = np.random.default_rng(0), np.arange(rows) // 5
    home, away = rng.integers(rows // 20, size=(2, rows))
    df = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["y", "x"])
    df = df.assign(worker=worker, firm=np.where(rng.random(rows) < 0.1, away, home[worker]))
    return {"df": df, "formula": "y ~ x | worker + firm"}


def refitting(data: dict, refits: int = 5) -> Timed:
    "Flip the firms and refit, for a few draws, and scale the time up. It gives no interval."
    rng, df, start = np.random.default_rng(0), data["df"], time.perf_counter()
    for _ in range(refits):
        flipped = df.assign(y=df.y * rng.choice([-1, 1], len(df))[df.firm])
        tc.sandwich(tc.ols(data["formula"], flipped, cluster="firm"))
    return Timed((time.perf_counter() - start) * DRAWS / refits)


CASES = [
    Case(
        "Wild cluster bootstrap, 9,999 draws" + ", state and year effects" * effects,
        f"{rows:,} rows, {states} clusters",
        partial(fitted, rows, states, effects),
        {"twoclust": ours, "wildboottest": peer, "wildboottest, less compiling": peer_compiled},
    )
    for rows, states, effects in [(100_000, 50, False), (100_000, 50, True), (1000, 10, False)]
] + [
    Case(
        "Two-way wild bootstrap, 9,999 draws, firm and year effects",
        "100,000 rows, 5,000 × 20",
        lambda: {"df": panel(100_000, 5000), "formula": "y ~ x + a + b + c | state + year"},
        {"twoclust": partial(ours, cluster=["state", "year"])},
    )
]
CASES += [
    Case(
        "Wild cluster bootstrap, 9,999 draws, worker and firm effects",
        f"{rows:,} rows, {rows // 20:,} firms",
        partial(careers, rows),
        {"twoclust": partial(ours, cluster="firm"), "a refit for each draw": refitting},
    )
    for rows in (20_000, 80_000, 160_000)
]
