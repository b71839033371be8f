"""The bootstrap on nodes and in three dimensions: every model, and the invariances."""

import pickle

import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import twoclust as tc
from twoclust.core.decompose import components_of
from twoclust.core.inputs import NotApplicable

LAYOUTS = {
    "pairs": ({"nodes": ["i", "j"]}, "random"),
    "triples": ({"nodes": ["i", "j", "k"]}, "random"),
    "three-way": ({"cluster": ["i", "j", "k"]}, "random"),
    "fixed": ({"cluster": ["i", "j"]}, "fixed"),
}
MODELS = {
    "ols": lambda df, **ids: tc.ols("y ~ x", df, weights="w", **ids),
    "absorbed": lambda df, **ids: tc.ols("y ~ x | group", df, **ids),
    "iv": lambda df, **ids: tc.iv("y ~ [x ~ z]", df, **ids),
    "poisson": lambda df, **ids: tc.glm("count ~ x", df, family="poisson", **ids),
    "gmm": lambda df, **ids: tc.gmm(lambda b, d: d.z * (d.y - b[0] * d.x), [0.0], df, **ids),
}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    df = pd.DataFrame([rng.permutation(12)[:3] for _ in range(300)], columns=list("ijk"))
    effects = rng.normal(size=(12, 2))
    df[["z", "y"]] = effects[df.i] + effects[df.j] + rng.normal(size=(300, 2))
    df["x"], df["group"] = df.z + rng.normal(size=300), rng.integers(0, 4, 300)
    return df.assign(w=rng.integers(1, 4, 300), count=rng.poisson(np.exp(df.y / 3)))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("model", MODELS)
def test_row_order_ids_and_roles_do_not_matter(table, model, layout):
    ids, pattern = LAYOUTS[layout]
    options = {"draws": 39, "seed": 0, "pattern": pattern}
    first = tc.bootstrap(MODELS[model](table, **ids), **options)
    shuffled = table.sample(frac=1, random_state=0)
    same = tc.bootstrap(MODELS[model](shuffled, **ids), **options)
    np.testing.assert_allclose(same.cov, first.cov, rtol=1e-6)
    if pattern == "random":  # with a fixed pattern, each row has its own random number
        np.testing.assert_allclose(same.conf_int(), first.conf_int(), rtol=1e-6)
    renamed = table.assign(**{c: (table[c] * 5 % 12).map("id {}".format) for c in "ijk"})
    reverse = {key: names[::-1] for key, names in ids.items()}
    other = tc.bootstrap(MODELS[model](renamed, **reverse), **options)
    np.testing.assert_allclose(other.cov, first.cov, rtol=1e-6)


@pytest.mark.parametrize("nodes", [["i", "j"], ["i", "j", "k"]])
@pytest.mark.parametrize("model", ["ols", "iv"])
def test_node_effects_come_from_refits(table, model, nodes):
    fit = MODELS[model](table, nodes=nodes)
    kept = [table[(table[nodes] != node).all(axis=1)] for node in range(12)]
    refits = np.array([MODELS[model](df, nodes=nodes).params for df in kept])
    expected = -11 / len(nodes) * (refits - refits.mean(axis=0))
    parts = [components_of(fit, True, [], [p]).values(0) for p in range(2)]
    np.testing.assert_allclose(np.transpose(parts), expected, atol=1e-9)


@pytest.mark.parametrize("layout", ["pairs", "triples", "three-way"])
def test_integer_weights_equal_repeated_rows(table, layout):
    ids, repeated = LAYOUTS[layout][0], table.loc[table.index.repeat(table.w)]
    fits = tc.ols("y ~ x", table, weights="w", **ids), tc.ols("y ~ x", repeated, **ids)
    np.testing.assert_allclose(*(tc.bootstrap(fit, draws=39, seed=0).draws for fit in fits))


@pytest.mark.filterwarnings("ignore:The diagonal is not empty")
@pytest.mark.parametrize("polyadic", [False, True])
@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("variant", ["plain", "select", "conservative", "pooled"])
def test_additive_data_leave_the_usual_standard_error(ndim, polyadic, variant):
    x = np.random.default_rng(0).normal(size=9)
    Y = sum(np.meshgrid(*[x] * ndim, sparse=True))
    result = tc.bootstrap(tc.mean(Y, polyadic=polyadic), variant=variant, draws=99, seed=0)
    expected = x.std(ddof=1) / 3 * (ndim if polyadic else ndim**0.5)
    assert result.se["mean"] == pytest.approx(expected)
    assert np.isfinite(result.conf_int()).all(axis=None)


def test_decompose_names_every_component(table):
    crossed = tc.decompose(tc.mean("y", table, cluster=list("ijk")))
    assert list(crossed.variances.index[2:5]) == ["k", "i × j", "i × k"]
    assert list(crossed.effects) == list("ijk") and crossed.residual.shape == (12, 12, 12)
    triples = tc.decompose(tc.mean("y", table, nodes=list("ijk")))
    assert list(triples.variances.index) == ["nodes", "pairs", "residual"]
    with pytest.raises(NotApplicable, match="two dimensions"):
        triples.spectrum()


def test_dyadic_mean_squares_are_those_of_least_squares():
    i, j = np.triu_indices(8, 1)
    y = np.random.default_rng(0).normal(size=28)
    dummies = np.eye(8)[i] + np.eye(8)[j]
    fitted = dummies @ np.linalg.lstsq(dummies, y)[0]
    expected = [((fitted - y.mean()) ** 2).sum() / 7, ((y - fitted) ** 2).sum() / 20]
    parts = tc.decompose(tc.mean(y, nodes={"i": i, "j": j}))
    np.testing.assert_allclose(parts.mean_squares, expected)


def test_ustat_takes_polars_and_leaves_the_data_alone(table):
    def kernel(a, b):
        a -= b
        return np.sign(a).prod(axis=1)

    before = table[["x", "y"]].to_numpy()
    data = before.copy()
    expected = table.x.corr(table.y, method="kendall")
    for sample in (data, pl.DataFrame(before)):
        assert tc.ustat(kernel, sample).params["U"] == pytest.approx(expected)
    np.testing.assert_array_equal(data, before)


def test_graph_results_pickle_and_other_methods_refuse():
    graph = nx.relabel_nodes(nx.karate_club_graph(), {0: ("a", 1), 1: "b"})
    fit = pickle.loads(pickle.dumps(tc.subgraph_density(graph, ["edge", "transitivity"])))
    result = tc.bootstrap(fit, draws=99, seed=0)
    hypothesis = "edge = 0.1, transitivity = 0.1"
    assert pickle.loads(pickle.dumps(result)).test(hypothesis) == result.test(hypothesis)
    assert result.params["transitivity"] == pytest.approx(nx.transitivity(graph))
    others = tc.sandwich, tc.mel, tc.pigeonhole, tc.multiplier, tc.pairs_bootstrap
    for method in others:
        with pytest.raises(NotApplicable, match="tc.bootstrap"):
            method(fit)


def test_a_large_sparse_matrix_is_never_made_dense():
    n, rng = 100_000, np.random.default_rng(0)
    i = rng.integers(0, n, 50_000)
    A = sparse.coo_array((np.ones(len(i)), (i, (i + rng.integers(1, n, len(i))) % n)), (n, n))
    result = tc.bootstrap(tc.mean(A, polyadic=True), draws=39, seed=0)
    assert result.params["mean"] == pytest.approx(len(i) / (n * (n - 1)))
    poisson = len(i) ** 0.5 / (n * (n - 1))
    assert result.se["mean"] / poisson == pytest.approx(1, abs=0.03)
