"""The sandwich's, the jackknife's and the analytic intervals, against their definitions.

Every estimate below comes from a cold refit, and every dimension has a different size.
"""

import pickle
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import twoclust as tc
from twoclust.core.estimator import MeanEstimator
from twoclust.core.results.influential import few_cluster_notes

pytestmark = pytest.mark.filterwarnings("ignore::twoclust.TwoclustWarning")
FORMULA, N, T = "y ~ x + z", 14, 6
LINKS = {
    "one-way": {"cluster": "i"},
    "two-way": {"cluster": ["i", "t"]},
    "three-way": {"cluster": ["t", "i", "g"]},
    "dyads": {"nodes": ["i", "j"]},
    "triads": {"nodes": ["i", "j", "l"]},
    "over time": {"nodes": ["i", "j"], "cluster": "t"},
}
METHODS = [tc.sandwich, tc.jackknife, tc.analytic]


@pytest.fixture(scope="module")
def df():
    rng, n = np.random.default_rng(0), 300
    df = pd.DataFrame([rng.choice(N, 3, replace=False) for _ in range(n)], columns=list("ijl"))
    df["t"], df["g"], df["f"] = rng.integers([0, 0, 1], [T, 9, 4], (n, 3)).T
    for name in "xzy":
        df[name] = rng.normal(size=N)[df.i] + rng.normal(size=T)[df.t] + rng.normal(size=n)
    return df.assign(x=df.x * (1 + 3 * (df.i < 2)))  # two clusters with high leverage


def design(df):
    return np.column_stack([np.ones(len(df)), df.x, df.z])


def refit(df, weights=1.0):
    weighted = design(df).T * np.asarray(weights)
    return np.linalg.solve(weighted @ design(df), weighted @ df.y.to_numpy())


def members(df, columns, nodes=0):
    "A mask for each group of rows that share `nodes` of the first columns, and all the others."
    ids, found = df[list(columns)].to_numpy(), {}
    roles = len(columns) - ("t" in columns) if nodes else 0
    for row, own in enumerate(ids):
        for shared in combinations(sorted(own[:roles]), nodes):
            found.setdefault((*shared, *own[roles:]), np.zeros(len(df), bool))[row] = True
    return np.array([found[key] for key in sorted(found)])


def shifts(df, groups):
    return np.array([refit(df, ~inside) for inside in groups]) - refit(df)


def assert_t(result, variance, freedom, df):
    "The interval and p-values of a t-ratio."
    estimate, se = refit(df), np.sqrt(np.where(variance > 0, variance, np.nan))
    half = stats.t.ppf(0.95, freedom) * se
    np.testing.assert_allclose(result.conf_int(0.9), np.c_[estimate - half, estimate + half])
    np.testing.assert_allclose(result.pvalues, 2 * stats.t.sf(abs(estimate) / se, freedom))


@pytest.mark.parametrize("name", LINKS)
def test_sandwich(df, name):
    links, X = LINKS[name], design(df)
    psi = X * (df.y.to_numpy() - X @ refit(df))[:, None] @ np.linalg.inv(X.T @ X)
    clusters, nodes = list(np.ravel(links.get("cluster", []))), links.get("nodes", [])
    pairs = [(c, c) for c in clusters] + [(a, b) for a in nodes for b in nodes]
    linked = np.any([df[a].to_numpy()[:, None] == df[b].to_numpy() for a, b in pairs], axis=0)
    G = T if "t" in clusters else N
    cov = psi.T @ linked @ psi * G / (G - 1) * 299 / 297
    result = tc.sandwich(tc.ols(FORMULA, df, **links), repair=False)
    assert_t(result, np.diag(cov), G - 1, df)
    if np.linalg.eigvalsh(cov[1:, 1:])[0] > 0:
        wald = refit(df)[1:] @ np.linalg.solve(cov[1:, 1:], refit(df)[1:])
        assert result.test("x = 0, z = 0").pvalue == pytest.approx(stats.f.sf(wald / 2, 2, G - 1))


def test_jackknife(df):
    def V(columns, nodes=0):
        groups = members(df, columns, nodes)
        return (1 - groups.mean()) * np.sum(shifts(df, groups) ** 2, axis=0)

    i, t, nodes, pairs = V("i"), V("t"), V("ij", 1), V("ij", 2)
    over_time = nodes - pairs + t - V("ijt", 1) + V("ijt", 2)
    for name, candidates, freedom in [
        ("one-way", [i], N - 1),
        ("two-way", [i, t, i + t - V("it")], T - 1),
        ("dyads", [nodes], N - 1),
        ("triads", [V("ijl", 1)], N - 1),
        ("over time", [pairs, t, nodes - pairs, over_time], T - 1),
    ]:
        result = tc.jackknife(tc.ols(FORMULA, df, **LINKS[name]))
        assert_t(result, np.max(candidates, axis=0), freedom, df)


@pytest.mark.parametrize("shock", ["pairs", "t", "nodes", "nodes and t"])
def test_each_candidate_of_dyads_over_time_can_be_the_largest(shock):
    i, j = np.tile(np.triu_indices(8, 1), 4)
    t, sign = np.repeat(np.arange(4), 28), (-1.0) ** np.arange(8)
    node, period = sign[i] + sign[j], sign[t]
    y = {"pairs": sign[i] * sign[j], "t": period, "nodes": node, "nodes and t": node + period}[
        shock
    ]
    fit = tc.mean("y", {"y": y, "i": i, "j": j, "t": t}, nodes=["i", "j"], cluster="t")
    assert tc.jackknife(fit).details["Largest variance, coefficients by clustering"] == {shock: 1}


def test_node_jackknife_of_a_subgraph_density():
    upper = np.triu(np.random.default_rng(0).random((12, 12)) < 0.5, 1)
    A = 1.0 * (upper + upper.T)
    whole, *others = (
        tc.subgraph_density(A[np.ix_(keep, keep)], "triangle").params.item()
        for keep in [np.arange(12), *(np.delete(np.arange(12), i) for i in range(12))]
    )
    se = tc.jackknife(tc.subgraph_density(A, "triangle")).se.item()
    assert se**2 == pytest.approx(9 / 12 * np.sum((np.array(others) - whole) ** 2))


def literal_parts(df, R):
    "Each component's raw and net covariance of Rθ and its degrees of freedom."
    X, q = design(df), len(R)
    rows, columns = members(df, "i"), members(df, "t")
    along = X @ np.linalg.inv(X.T @ X) @ R.T
    raw, freedom = [], []
    for groups in (rows, columns):
        G = len(groups)
        raw.append(np.cov((G - 1) * R @ shifts(df, groups).T).reshape(q, q) / G)
        shares = [np.linalg.solve(along.T @ along, along[g].T @ along[g]) for g in groups]
        effective = q * (q + 1) / sum(np.trace(P) ** 2 + np.trace(P @ P) for P in shares)
        freedom.append(min(G - 1, effective + 1))
    corners = [(a * 1e-3, b * 1e-3) for a in (-1, 1) for b in (-1, 1)]
    W = [
        sum(refit(df, (1 + a * row) * (1 + b * column)) / (4 * a * b) for a, b in corners)
        for row in rows
        for column in columns
    ]
    W = N * T * np.array(W) @ R.T
    within = W.T @ W / ((N - 1) * (T - 1) * N * T)
    net = [raw[0] - within, raw[1] - within, within]
    return [*raw, within], net, np.array([*freedom, (N - 1) * (T - 1)])


@pytest.mark.parametrize("R", [[[0, 1, 0]], [[0, 0, 1]], [[0, 1, -2]], [[0, 1, 0], [0, 0, 1]]])
@pytest.mark.parametrize("year_effects", [True, False])
def test_analytic_in_two_dimensions(df, R, year_effects):
    if not year_effects:  # so that a net variance is negative
        df = df.assign(y=np.random.default_rng(1).normal(size=N)[df.i] + np.sin(df.index**2))
    R, q = np.array(R, float), len(R)
    raw, net, freedom = literal_parts(df, R)
    root, inverse = np.linalg.cholesky(sum(raw)), np.linalg.inv(sum(raw))
    shrunk = [
        max(np.sum(inverse * a), 0) / np.sum(inverse * b) * b for a, b in zip(net, raw, strict=True)
    ]
    floored = []
    for part in net:
        values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, part).T))
        floored.append(root @ vectors @ np.diag(values.clip(0)) @ vectors.T @ root.T)

    def region(tail):
        critical = q * freedom / (freedom - q + 1) * stats.f.isf(tail, q, freedom - q + 1)
        normal = stats.chi2.isf(tail, q)
        return normal * sum(floored) + np.tensordot(critical - normal, shrunk, 1)

    gap = R @ refit(df) - 0.1
    pvalue = optimize.brentq(lambda tail: gap @ np.linalg.solve(region(tail), gap) - 1, 1e-8, 0.999)
    result = pickle.loads(pickle.dumps(tc.analytic(tc.ols(FORMULA, df, cluster=["i", "t"]))))
    found = result.test((R, [0.1] * q))
    assert found.pvalue == pytest.approx(pvalue, rel=1e-4)
    assert found.statistic ** (2 if q == 1 else 1) == pytest.approx(
        gap @ np.linalg.solve(sum(floored), gap), rel=1e-4
    )
    if np.count_nonzero(R) == 1:
        lower, upper = R[0] @ result.conf_int(0.9).to_numpy()
        assert (upper - lower) / 2 == pytest.approx(region(0.1).item() ** 0.5, rel=1e-4)


def test_analytic_in_one_dimension(df):
    X, rows = design(df), members(df, "i")
    information = rows @ (X @ np.linalg.inv(X.T @ X)) ** 2
    freedom = np.minimum(N - 1, information.sum(axis=0) ** 2 / (information**2).sum(axis=0) + 1)
    assert freedom[1] < 5 < freedom[2]
    result = tc.analytic(tc.ols(FORMULA, df, cluster="i"))
    assert_t(result, (N - 1) * shifts(df, rows).var(axis=0), freedom, df)


@pytest.mark.parametrize(
    "shape, links, freedom",
    [
        ((5, 4, 3), {}, [4, 3, 2, 12, 8, 6, 24]),
        ((7, 7), {"polyadic": True}, [6, 14]),
        ((8, 8, 8), {"polyadic": True}, [7, 20, 28]),
        ((6, 6, 4), {"nodes": ["i", "j"], "cluster": "t"}, [5, 3, 9, 15, 27]),
    ],
)
def test_analytic_gives_each_component_its_own_quantile(shape, links, freedom):
    rng = np.random.default_rng(0)
    Y = rng.normal(size=shape) + rng.normal(size=shape[1:]) + 2 * rng.normal(size=shape[-1])
    if "nodes" in links:
        table = dict(zip("ijt", np.indices(shape).reshape(3, -1), strict=True), y=Y.ravel())
        fit = tc.mean("y", pd.DataFrame(table).query("i != j"), **links)
    else:
        fit = tc.mean(Y, **links)
    parts = tc.decompose(fit).to_frame().contribution.clip(lower=0)
    half = np.sqrt(stats.t.ppf(0.975, freedom) ** 2 @ parts)
    assert np.diff(tc.analytic(fit).conf_int()).item() == pytest.approx(2 * half)


@pytest.mark.parametrize("name", LINKS)
def test_analytic_agrees_with_itself_and_with_the_bootstrap(df, name):
    fit = tc.ols(FORMULA, df, **LINKS[name])
    result = tc.analytic(fit)
    np.testing.assert_allclose(result.cov, tc.bootstrap(fit, draws=39, seed=0).cov)
    for coefficient, limit in result.conf_int(0.99).lower.items():
        assert result.test({coefficient: limit}).pvalue == pytest.approx(0.01)
    assert result.test("x = 1e30").pvalue < 1e-30 and result.test(dict(fit.params[1:])).pvalue == 1
    band = result.conf_int(joint=True, coefficients=["x", "z"])
    size = [result.test({coefficient: limit}).pvalue for coefficient, limit in band.upper.items()]
    assert size[0] == pytest.approx(size[1]) and 0.025 <= size[0] < 0.04


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["one-way", "two-way", "over time"])
def test_repeats_units_order_and_a_choice_of_coefficients(df, name, method):
    options = {"repair": "scaled"} if method is tc.sandwich else {}
    repeated = df.loc[df.index.repeat(df.f)].sample(frac=1, random_state=0)
    repeated = repeated.assign(x=1e4 + 100 * repeated.x, i=99 - repeated.i, j=99 - repeated.j)
    first = method(tc.ols(FORMULA, df, frequency="f", **LINKS[name]), **options)
    second = method(tc.ols(FORMULA, repeated, **LINKS[name]), coefficients=["z", "x"], **options)
    assert list(second.params.index) == ["z", "x"]
    np.testing.assert_allclose(first.pvalues[["z", "x"]], second.pvalues, 1e-6)
    np.testing.assert_allclose(first.test("x = 0, z = 0"), second.test("x = 0, z = 0"), 1e-6)


def test_a_joint_test_needs_degrees_of_freedom():
    rng = np.random.default_rng(0)
    means = tc.mean({name: rng.normal(size=(40, 3)) + 5 * rng.normal(size=3) for name in "abc"})
    with pytest.raises(ValueError, match="'column' has only 2 degrees of freedom"):
        tc.analytic(means).test("a = 0, b = 0, c = 0")
    assert "'column' has only 1 degree" in repr(tc.analytic(rng.normal(size=(40, 2)) + [0, 5]))


def test_the_repair_gives_the_unrepaired_error(df):
    fit = tc.ols("y ~ x + C(g)", df, cluster=["i", "t"])
    before = tc.sandwich(fit, repair=False).se["x"]
    text = next(text for text in tc.sandwich(fit).notes if "repaired" in text)
    assert "depend on the units" in text and f"Unrepaired: 'x' {before:.5g}" in text
    assert not any("units" in text for text in tc.sandwich(fit, repair="scaled").notes)


@pytest.mark.parametrize("ratio, noted", [(0.69, True), (0.72, False)])
def test_a_sandwich_far_below_the_independent_one(ratio, noted):
    sign = (-1.0) ** np.arange(10)
    effect = np.sqrt((1 + ratio**2) / (9 - ratio**2))  # makes the ratio of the errors exact
    result = tc.sandwich(np.outer(sign, sign) + effect * sign, adjust="none")
    assert any(f"({ratio} times" in text for text in result.notes) == noted


def placebo(treated, states=50):
    "A law in the first states, which are the smallest."
    rng = np.random.default_rng(0)
    state, year = np.indices((states, 8)).reshape(2, -1)
    table = {"state": [f"s{h}" for h in state], "year": year, "y": rng.normal(size=len(year))}
    table |= {"law": 1.0 * ((state < treated) & (year > 3)), "x": rng.normal(size=len(year))}
    table["w"] = np.where(state == states - 1, 3, 1)
    return tc.ols("y ~ law + x | state + year", table, cluster="state", frequency="w")


@pytest.mark.parametrize("method", [*METHODS, tc.bootstrap, tc.mel, tc.wild])
def test_every_method_names_the_clusters_that_carry_a_coefficient(method):
    assert any("carry 'law'" in t and "'s0'" in t and "'s1'" in t for t in method(placebo(2)).notes)
    assert any("'law' cannot be estimated without 's0'" in t for t in method(placebo(1)).notes)
    assert not method(placebo(20)).notes


def test_thresholds_of_the_note():
    noted = [bool(few_cluster_notes(placebo(*case))) for case in [(4,), (5,), (1, 5), (4, 10)]]
    assert noted == [True, False, True, False]
    assert [list(tc.infer(placebo(treated)).untrusted) for treated in (1, 2)] == [["law"], []]
    assert not any(method(placebo(1), coefficients="x").notes for method in METHODS)


def test_an_outlier_is_named_and_not_resampled():
    Y = np.random.default_rng(0).normal(size=(60, 20))
    assert not tc.sandwich(Y + np.arange(60)[:, None]).notes
    Y[41] += 20
    assert any("comes from row 41 (9" in text for text in tc.sandwich(Y).notes)
    assert tc.infer(Y).method == "Analytic"


def test_the_scaled_repair_counts_repeated_rows(df):
    repeated = tc.ols("y ~ x + C(g)", df.loc[df.index.repeat(df.f)], cluster=["i", "t"])
    counted = tc.ols("y ~ x + C(g)", df, cluster=["i", "t"], frequency="f")
    np.testing.assert_allclose(
        *(tc.sandwich(fit, repair="scaled").se for fit in (repeated, counted))
    )


def test_a_model_without_equations_counts_its_squared_influence(df):
    class Bare(MeanEstimator):
        def linearised(self):
            return None

    fit = tc.mean(["x", "z"], df, cluster="i", frequency="f")
    result = tc.analytic(replace(fit, estimator=Bare(fit.influence, fit.estimator.shares)))
    squares = ((df[["x", "z"]] - fit.params) ** 2).mul(df.f, axis=0).groupby(df.i).sum()
    freedom = (squares.sum() ** 2 / (squares**2).sum() + 1).clip(upper=N - 1)
    assert freedom["x"] < freedom["z"]
    np.testing.assert_allclose(result.pvalues, 2 * stats.t.sf(abs(fit.params / result.se), freedom))
    both = result.test("x + z = 0")
    assert both.pvalue == pytest.approx(2 * stats.t.sf(abs(both.statistic), freedom["x"]))


def test_a_linear_transform_is_tested_as_the_fit_is(df):
    fit = tc.ols(FORMULA, df, cluster=["i", "t"])
    both = tc.transform(fit, lambda b: {"sum": b.x + b.z, "small": b.z / 1000})
    first, second = (
        tc.analytic(fit).test("x = 0, z = 0"),
        tc.analytic(both).test("sum = 0, small = 0"),
    )
    np.testing.assert_allclose(first, second, rtol=1e-4)
