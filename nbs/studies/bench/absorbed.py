"""Models with absorbed effects, from the data frame to clustered standard errors."""

import time
from functools import partial

import numpy as np
import pandas as pd
from harness import Case, Timed

import twoclust as tc

FORMULA = "y ~ x1 + x2 | firm + period"


def make(rows, firms, periods, balanced=False):
    "A sorted, complete panel, or rows that fall in random cells."
    rng = np.random.default_rng(0)
    if balanced:
        firm, period = np.divmod(np.arange(rows), periods)
    else:
        firm, period = rng.integers(0, firms, rows), rng.integers(0, periods, rows)
    x1, x2, u = (
        rng.normal(size=firms)[firm] + rng.normal(size=periods)[period] + rng.normal(size=rows)
        for _ in range(3)
    )
    return pd.DataFrame({"y": x1 - x2 + u, "x1": x1, "x2": x2, "firm": firm, "period": period})


def ours(cluster, data):
    return tc.sandwich(tc.ols(FORMULA, data, cluster=cluster)).se


def pyfixest(cluster, data):
    "With its default tolerance, 1e-6, and without the copy and stored data that it can skip."
    import pyfixest as pf

    vcov = {"CRV1": "+".join(cluster)}
    return pf.feols(FORMULA, data, vcov=vcov, copy_data=False, lean=True).se()


def linearmodels(cluster, data):
    from linearmodels import PanelOLS

    panel = data.set_index(["firm", "period"])
    model = PanelOLS(panel.y, panel[["x1", "x2"]], entity_effects=True, time_effects=True)
    by = {"cluster_entity": True, "cluster_time": "period" in cluster}
    return model.fit(cov_type="clustered", **by).std_errors


def case(cluster, rows, firms, periods, balanced, peers):
    return Case(
        f"Two absorbed effects, {'two' if cluster[1:] else 'one'}-way errors",
        f"{rows:,} rows, {firms:,} × {periods:,}, {'balanced' if balanced else 'random cells'}",
        partial(make, rows, firms, periods, balanced),
        {"twoclust": partial(ours, cluster)} | {f.__name__: partial(f, cluster) for f in peers},
    )


BOTH = ["firm", "period"]
CASES = [
    case(BOTH, 200_000, 10_000, 20, True, [pyfixest, linearmodels]),
    case(BOTH, 2_000_000, 100_000, 20, True, [pyfixest]),
    case(BOTH, 2_000_000, 50_000, 1_000, False, [pyfixest]),
    case(["firm"], 2_000_000, 50_000, 1_000, False, [pyfixest]),
]

CAREERS = "y ~ x1 + x2 | worker + firm + year"


def careers(workers, years=10, moving=0.05, reach=10, core=0):
    """Ten workers to a firm. Each year a share of them move within `reach` on a ring of firms.

    Movers who begin in one of the first `core` firms go to any of those.
    """
    rng, firms, shape = np.random.default_rng(0), workers // 10, (workers, years)
    moved = rng.random(shape) < moving
    moves = moved * rng.integers(-reach, reach + 1, shape)
    home = rng.integers(0, firms, (workers, 1))
    firm = (home + moves.cumsum(axis=1)) % firms
    if core:
        jumps = moved * rng.integers(0, core, shape)
        firm = np.where(home < core, (home + jumps.cumsum(axis=1)) % core, firm)
    firm = firm.ravel()
    worker, year = np.divmod(np.arange(years * workers), years)
    x1, x2, u = (
        rng.normal(size=workers)[worker] + rng.normal(size=firms)[firm] + rng.normal(size=len(firm))
        for _ in range(3)
    )
    ids = {"worker": worker, "firm": firm, "year": year}
    return pd.DataFrame({"y": x1 - x2 + u, "x1": x1, "x2": x2} | ids)


def fit_careers(data):
    return tc.ols(CAREERS, data, cluster=["worker", "firm"])


def within_alone(data):
    "Demeaning and nothing else, at its default tolerance of 1e-8; ours is 1e-10."
    import within

    ids = np.asfortranarray(data[["worker", "firm", "year"]].to_numpy(np.uint32))
    return within.solve_batch(ids, np.asfortranarray(data[["y", "x1", "x2"]].to_numpy())).demeaned


def fit_trends(data):
    return tc.ols("y ~ x1 + x2 | worker[year] + firm[year]", data, cluster=["worker", "firm"])


def within_trends(data):
    "At its default tolerance and limit of steps, which may stop it before it has converged."
    import within

    trend = [data.year.to_numpy(float)]
    design = [within.Effect(data[c].to_numpy(np.uint32), True, trend) for c in ("worker", "firm")]
    return within.solve_batch(design, np.asfortranarray(data[["y", "x1", "x2"]])).demeaned


def pyfixest_lsmr(data):
    import pyfixest as pf

    options = {"demeaner": pf.LsmrDemeaner(), "copy_data": False, "lean": True}
    return pf.feols(CAREERS, data, vcov={"CRV1": "worker+firm"}, **options).se()


def after_the_fit(method, data):
    "The time of `method` on a new fit, which remembers no refits."
    fit, start = fit_careers(data), time.perf_counter()
    method(fit).conf_int()
    return Timed(time.perf_counter() - start)


def trade():
    "15 countries, 20 products and 10 years, with 9% of the flows missing: the shape of EU data."
    rng = np.random.default_rng(0)
    seen = ~np.eye(15, dtype=bool)[:, :, None, None] & (rng.random((15, 15, 20, 10)) < 0.91)
    i, j, product, year = np.nonzero(seen)
    size, far = rng.normal(0, 1.3, 15), rng.normal(0, 0.6, (15, 15))[i, j]
    pact = 1.0 * (year >= rng.integers(2, 16, (15, 15))[i, j])
    index = size[i] + size[j] + rng.normal(size=20)[product] - 1.5 * far + 0.2 * pact
    ids = {"i": i.astype(str), "j": j.astype(str), "product": product, "year": year}
    flow = np.exp(15 + index + rng.normal(size=len(i)))
    return pd.DataFrame({"flow": flow, "far": far, "pact": pact} | ids)


def ours_ppml(formula, data):
    return tc.sandwich(tc.glm(formula, data, family="poisson", cluster=["i", "j"])).se


def pyfixest_ppml(formula, data):
    import pyfixest as pf

    return pf.fepois(formula, data, vcov={"CRV1": "i+j"}, copy_data=False, lean=True).se()


CASES += [
    Case(
        "Worker, firm and year effects, few movers",
        f"{10 * workers:,} rows, {workers:,} × {workers // 10:,} × 10",
        partial(careers, workers),
        {
            "twoclust": lambda data: tc.sandwich(fit_careers(data)).se,
            "within, demeaning alone": within_alone,
            "pyfixest (LSMR)": pyfixest_lsmr,
        },
    )
    for workers in (4_000, 40_000)
]
CASES += [
    Case(
        f"Worker, firm and year effects, {name}",
        f"{8 * workers:,} rows, {workers:,} × {workers // 10:,} × 8",
        partial(careers, workers, years=8, moving=0.06, reach=2, core=core),
        {"twoclust": fit_careers, "within, demeaning alone": within_alone},
    )
    for name, workers, core in [("a ring", 30_000, 0), ("a ring with a core", 100_000, 7_000)]
]
CASES += [
    Case(
        "Worker and firm trends, few movers",
        f"{7 * workers:,} rows, {workers:,} × {workers // 10:,} × 7",
        partial(careers, workers, years=7, moving=0.06, reach=2),
        {"twoclust": fit_trends, "within, demeaning alone": within_trends},
    )
    for workers in (2_000, 8_000, 32_000)
]
CASES += [
    Case(
        f"The worker–firm fit's {name}",
        "400,000 rows, 40,000 × 4,000 × 10",
        partial(careers, 40_000),
        {"twoclust": partial(after_the_fit, method), "the fit itself": fit_careers},
    )
    for name, method in [
        ("jackknife", tc.jackknife),
        ("bootstrap, 99 draws", partial(tc.bootstrap, draws=99, seed=0)),
    ]
]
CASES += [
    Case(
        f"Poisson gravity model, {name}",
        "38,000 rows, 15 × 15 × 20 × 10",
        trade,
        {"twoclust": partial(ours_ppml, formula), "pyfixest": partial(pyfixest_ppml, formula)},
    )
    for name, formula in [
        ("four effects", "flow ~ far | i + j + product + year"),
        ("three-way effects", "flow ~ pact | i^year + j^year + i^j"),
    ]
]
