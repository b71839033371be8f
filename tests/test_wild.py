"""The wild bootstrap against a refit in every draw, against wildboottest, and on bad input."""

import importlib
import pickle
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import twoclust as tc
from twoclust.core.inputs import NotApplicable
from twoclust.inference.wild import DrawnSandwich, reached_directions, wild

pytestmark = pytest.mark.filterwarnings("ignore::twoclust.TwoclustWarning")
wild_module = importlib.import_module("twoclust.inference.wild")


def panel(firms=30, years=8, rows=400, seed=0):
    "Unbalanced, with several rows in some cells and none in others."
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(
        {
            "firm": rng.permutation(rows) % firms,
            "year": rng.integers(years, size=rows),
            "site": rng.integers(11, size=rows),
            "w": rng.uniform(0.3, 3, rows),
            "copies": rng.integers(1, 4, rows),
        }
    )
    for name in "xzy":
        effects = rng.normal(size=firms)[df.firm] + rng.normal(size=years)[df.year]
        df[name] = effects + rng.normal(size=rows)
    return df


def refitted(df, absorbed, cluster, weights, rank, R, r, by, draws):
    "The Wald statistic and p-value of R (x, z) = r, by regressions on dummies."
    dummies = [pd.get_dummies(df[name], dtype=float) for name in absorbed]
    root = np.sqrt(df[weights].to_numpy()) if weights else np.ones(len(df))
    X = np.column_stack([df.x, df.z, np.ones(len(df)), *dummies]) * root[:, None]
    y, solver, n = df.y.to_numpy() * root, np.linalg.pinv(X, rtol=1e-10), len(df)
    P = R @ solver[:2]
    sets = [list(s) for m in range(len(cluster)) for s in combinations(cluster, m + 1)]
    terms = [((-1) ** (len(s) + 1), df.groupby(s).ngroup().to_numpy()) for s in sets]

    def wald(outcome):
        scores, cov = P * (outcome - X @ (solver @ outcome)), 0
        for sign, codes in terms:
            S, G = np.array([np.bincount(codes, s) for s in scores]), codes.max() + 1
            cov = cov + sign * G / (G - 1) * (n - 1) / (n - rank) * S @ S.T
        gap = P @ outcome - r
        return gap @ np.linalg.solve(cov, gap) if np.linalg.eigvalsh(cov)[0] > 0 else np.nan

    u = y - X @ (solver @ y) + P.T @ np.linalg.solve(P @ P.T, P @ y - r)
    drawn = np.array([wald(y - u + u * v[df[by]]) for v in draws])
    return wald(y), np.mean(drawn[~np.isnan(drawn)] > wald(y) * (1 + 1e-6))


CASES = {  # the panel's shape, the effects, the clusters, the flipped dimension and the weights
    "one-way": ({}, [], ["year"], "year", None),
    "two-way, weighted": ({}, [], ["firm", "year"], "year", "w"),
    "three-way": ({}, [], ["firm", "year", "site"], "firm", None),
    "nested effects": ({}, ["firm"], ["firm"], "firm", "w"),
    "few effects not nested": ({}, ["firm", "year"], ["firm"], "firm", "w"),
    "many effects not nested": ({}, ["firm", "year"], ["firm", "year"], "year", "w"),
    "effects on a third id": ({}, ["site"], ["firm", "year"], "year", None),
    "three effects": ({}, ["firm", "year", "site"], ["firm", "year"], "firm", "w"),
    "sparse forms": ({"firms": 400, "rows": 1200}, ["year"], ["firm", "year"], "firm", "w"),
    "many cells": ({"firms": 150, "years": 40, "rows": 1500}, [], ["firm", "year"], "year", None),
}


SOLVERS = {  # the settings that lead to each way of absorbing large effects
    "rows": {"FEW_FLIPPED": np.inf},
    "inverse": {"FEW_FLIPPED": 0, "MAX_GRADIENT_STEPS": 0},
    "gradients": {"FEW_FLIPPED": 0, "MAX_INVERTED": 0},
}
ROUTES = [(solver, by) for solver in SOLVERS for by in ("columns", "draws")]


def take_route(monkeypatch, solver, by):
    "Make a small problem take one of the routes for large effects."

    def by_columns(self, pairs, draws):
        return partial(wild_module.evaluate, self._by_columns(pairs))

    def by_draws(self, pairs, draws):
        return self._by_draws(pairs)

    monkeypatch.setattr(DrawnSandwich, "covariances", by_draws if by == "draws" else by_columns)
    for name, value in SOLVERS[solver].items():
        monkeypatch.setattr(wild_module, name, value)


@pytest.mark.parametrize(
    "case, route",
    [(case, None) for case in CASES]
    + [(case, route) for case in CASES if "effects" in case for route in ROUTES],
    ids=str,
)
def test_equals_a_refit_in_every_draw(case, route, monkeypatch):
    if route:
        take_route(monkeypatch, *route)
    shape, absorbed, cluster, by, weights = CASES[case]
    df = panel(**shape)
    formula = "y ~ x + z" + (" | " + " + ".join(absorbed) if absorbed else "")
    fit = tc.ols(formula, df, cluster=cluster, weights=weights)
    result = wild(fit, by=by, law="webb", draws=99, seed=1)
    assert (fit.layout.labels[fit.layout.axis(by)] == np.arange(df[by].nunique())).all()
    draws = np.vstack(list(result.reference.weights))

    def literal(R, r):
        return refitted(df, absorbed, cluster, weights, fit.rank, np.array(R), r, by, draws)

    x, z = (fit.params + result.se)[["x", "z"]]
    for text, R, r in [
        (f"x = {x}", [[1, 0]], [x]),
        (f"x - 2*z = {x - 2 * z}", [[1, -2]], [x - 2 * z]),
        (f"x = {x}, z = {z}", np.eye(2), [x, z]),
    ]:
        ours, (statistic, pvalue) = result.test(text), literal(R, r)
        assert ours.statistic ** (2 if len(r) == 1 else 1) == pytest.approx(statistic)
        assert ours.pvalue == pytest.approx(pvalue) and 0 < pvalue < 1
    step = 1e-4 * result.se["z"]
    lower, upper = result.conf_int(0.9).loc["z"]
    for inside, outside in [(lower + step, lower - step), (upper - step, upper + step)]:
        assert literal([[0, 1]], [outside])[1] <= 0.1 < literal([[0, 1]], [inside])[1]
    expected = tc.sandwich(fit, adjust="each", repair=False).cov
    np.testing.assert_allclose(result.cov, expected)


def careers(workers=300, firms=60, moving=0.15, markets=1):
    "Four rows for each worker, who moves only within a market. Some firms have no movers."
    rng, worker = np.random.default_rng(0), np.arange(workers).repeat(4)
    step = markets * rng.integers(firms, size=len(worker)) * (rng.random(len(worker)) < moving)
    df = pd.DataFrame({"worker": worker, "firm": (worker + step) % firms})
    df[["x", "y", "age"]] = rng.normal(size=(len(df), 3))
    return df.assign(w=np.exp(3 * rng.normal(size=len(df))), row=np.arange(len(df)))


@pytest.mark.parametrize("route", ROUTES, ids=str)
@pytest.mark.parametrize(
    "shape, effects, cluster",
    [
        ({}, "worker + firm", "worker"),
        ({"moving": 0.02}, "worker + firm", "firm"),
        ({"markets": 6}, "worker + firm", ["worker", "firm"]),
        ({}, "worker + firm[age]", "firm"),
        ({}, "worker[age] + firm", "firm"),
    ],
)
def test_large_effects_give_the_draws_of_dummies(shape, effects, cluster, route, monkeypatch):
    "Unconnected sets, levels that others span, varying slopes and very unequal weights."
    take_route(monkeypatch, *route)
    fit = tc.ols(f"y ~ x | {effects}", df := careers(**shape), cluster=cluster, weights="w")
    result, df = wild(fit, draws=40, seed=0), df if fit.rows is None else df.iloc[fit.rows]
    sandwich, model = result.reference.scores, result.reference.scores.model
    assert (sandwich.levels is None) == (route[0] == "rows")
    columns = [df.x]
    for term in effects.split(" + "):
        dummies = pd.get_dummies(df[term.removesuffix("[age]")], dtype=float).to_numpy()
        columns += [dummies, dummies * df[["age"]].to_numpy()][: 1 + term.endswith("]")]
    basis = linalg.orth(np.column_stack(columns) * np.sqrt(df[["w"]].to_numpy()))
    v = np.vstack([*result.reference.weights, np.ones(sandwich.flipped.size)])
    flipped = model.resid[:, None] * v.T[sandwich.flipped.codes[0]]
    scores = model.basis * (flipped - basis @ (basis.T @ flipped))
    expected = sum(
        f * np.sum(fit.layout.groups(dims).sums(scores) ** 2, axis=0)
        for dims, f in sandwich.factors.items()
    )
    found = sandwich.covariances([wild_module.FlippedScore(model.basis[:, 0], model.resid)], 41)(v)
    np.testing.assert_allclose(found[:, 0, 0], expected, rtol=1e-7)
    assert pickle.loads(pickle.dumps(result)).to_frame().equals(result.to_frame())


@pytest.mark.parametrize("workers", [2000, 4000])
def test_many_clusters_cost_two_absorptions_a_draw(workers, monkeypatch):
    vectors, fit_levels = [], wild_module.Levels.fit

    def counting(self, to_first, *rest):
        vectors.append(to_first.shape[1])
        return fit_levels(self, to_first, *rest)

    monkeypatch.setattr(wild_module.Levels, "fit", counting)
    fit = tc.ols("y ~ x | worker + firm", careers(workers, workers // 5), cluster="firm")
    wild(fit, draws=99).summary()
    assert sum(vectors) == 2 * 99


def test_flipping_firms_reaches_only_the_year_effects():
    fit = tc.ols("y ~ x | firm + year", panel(), cluster=["firm", "year"])
    model, firms = fit.estimator.regression(), fit.layout.groups((0,))
    assert reached_directions(model, firms, most=7).shape[1] == 1 + 7
    assert reached_directions(model, firms, most=6) is None


def test_equals_wildboottest_under_enumeration():
    from wildboottest.wildboottest import WildboottestCL

    df = panel(years=9)
    X = np.column_stack([df.x, df.z, pd.get_dummies(df.site, dtype=float)])
    peer = WildboottestCL(X, df.y, df.year.to_numpy(), np.eye(13)[0], 9999, parallel=False)
    peer.get_scores("11", impose_null=True)
    peer.get_weights("rademacher")
    for step in ("numer", "denom", "tboot", "vcov", "tstat"):
        getattr(peer, f"get_{step}")()
    ours = wild(tc.ols("y ~ x + z | site", df, cluster="year")).test("x = 0")
    assert ours.statistic == pytest.approx(peer.t_stat)
    # The peer leaves the two draws that tie with the sample to rounding error.
    assert ours.pvalue == np.mean(np.abs(peer.t_boot) > abs(peer.t_stat) + 1e-9) > 0


def table(df, formula="y ~ x + z | firm", **options):
    return wild(tc.ols(formula, df, cluster=["firm", "year"], **options)).to_frame()


def test_frequencies_are_repeated_rows():
    df = panel()
    repeated = df.loc[df.index.repeat(df.copies)]
    np.testing.assert_allclose(
        table(df, weights="w", frequency="copies"), table(repeated, weights="w"), rtol=1e-6
    )


def test_units_row_order_and_labels_do_not_matter():
    df = panel()
    other = df.assign(y=1e6 * df.y + 1e7, x=df.x + 50, year=(-df.year).astype(str))
    changed = table(other.sample(frac=1, random_state=0)) / [1e6, 1e6, 1e6, 1e6, 1]
    np.testing.assert_allclose(changed, table(df), rtol=1e-6)


def test_a_mean_is_a_regression_on_a_constant():
    df = panel()
    mean = wild(tc.mean("y", df, cluster=["firm", "year"], weights="w")).to_frame()
    np.testing.assert_allclose(mean, table(df, "y ~ 1", weights="w"), rtol=1e-6)


def test_the_laws_the_seed_and_pickling():
    fit = tc.ols("y ~ x | year", panel(), cluster="firm")
    for law, fourth in [("rademacher", 1), ("webb", 7 / 6)]:
        v = np.vstack(list(wild(fit, law=law, seed=0).reference.weights))
        moments = [np.mean(v**power) for power in (1, 2, 3, 4)]
        np.testing.assert_allclose(moments, [0, 1, 0, fourth], atol=0.008)  # 300,000 weights
    result = wild(fit, seed=3, draws=999)
    assert pickle.loads(pickle.dumps(result)).to_frame().equals(result.to_frame())
    assert not wild(fit, seed=4, draws=999).to_frame().equals(result.to_frame())
    assert "Rademacher" in str(wild(fit, law="auto", draws=99))
    assert "Webb" in str(wild(tc.ols("y ~ x", panel(), cluster="year"), law="auto", draws=99))


def test_a_band_over_unrelated_coefficients_is_near_sidak():
    rng = np.random.default_rng(0)
    df = pd.DataFrame(rng.normal(size=(2000, 4)), columns=list("yabc")).assign(g=range(2000))
    result = wild(tc.ols("y ~ a + b + c", df.assign(g=df.g % 200), cluster="g"), seed=0)
    chosen = {"coefficients": list("abc")}
    band, sidak = result.conf_int(joint=True, **chosen), result.conf_int(0.95 ** (1 / 3), **chosen)
    np.testing.assert_allclose(band.upper - band.lower, sidak.upper - sidak.lower, rtol=0.02)


def test_refusals_and_notes():
    df = panel().assign(up=lambda d: 1 * (d.y > 0), other=lambda d: (d.firm + 1 + d.site) % 30)
    for fit, reason in [
        (tc.ols("y ~ x", df, nodes=["firm", "other"]), "several nodes"),
        (tc.glm("up ~ x", df, family="logit", cluster="firm"), "least squares"),
        (tc.iv("y ~ [x ~ z]", df, cluster="firm"), "least squares"),
    ]:
        with pytest.raises(NotApplicable, match=reason):
            wild(fit)
    fit = tc.ols("y ~ x", panel(years=5), cluster="year")
    assert any("law='webb'" in text for text in wild(fit).notes)
    with pytest.raises(ValueError, match="Did you mean 'year'"):
        wild(fit, by="years")
    with pytest.raises(ValueError, match="too few"):
        wild(fit, law="webb", draws=10).conf_int()
