"""Rows that pair a node with itself: every model keeps them, and every method counts them once."""

from itertools import combinations, permutations, product
from math import comb

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import twoclust as tc
from twoclust.core.anova.multiway import multiway
from twoclust.core.anova.two_way import dyadic
from twoclust.core.draws.streams import fix_seed
from twoclust.inference.multiplier import WEIGHT_LAWS
from twoclust.report.diagnostics.figures import cell_sums, flip_moments, moulton, serial_correlation

pytestmark = pytest.mark.filterwarnings("ignore::twoclust.TwoclustWarning")
LAYOUTS = {
    "pairs": {"nodes": ["o", "d"]},
    "over time": {"nodes": ["o", "d"], "cluster": "t"},
    "triples": {"nodes": ["o", "d", "t"]},
}


def flows(kind="pairs", n=8, complete=False):
    "Unless the table is complete, a fifth of it is missing and node 0 is only on the diagonal."
    rng = np.random.default_rng(0)
    o, d, t = np.indices((n, n, {"pairs": 1, "over time": 4, "triples": n}[kind])).reshape(3, -1)
    home, z, noise = o == d, rng.normal(size=len(o)), rng.normal(size=(2, len(o)))
    x = z + noise[0] / 2 + rng.normal(size=n)[o]
    y = x / 2 + 3 * home + rng.normal(size=n)[d] + noise[1]
    df = pd.DataFrame({"o": o, "d": d, "t": t, "x": x, "z": z, "y": y})
    df["flow"], df["w"] = rng.poisson(np.exp(2 + y / 2)), rng.uniform(1, 2, len(df))
    if complete:
        return df
    is_first = df[LAYOUTS[kind]["nodes"]] == 0
    kept = is_first.all(axis=1) | (~is_first.any(axis=1) & (rng.random(len(df)) < 0.8))
    return df[kept].reset_index(drop=True)


def regression(df, kind="pairs", formula="y ~ x", **options):
    return tc.ols(formula, df, **LAYOUTS[kind], diagonal=True, **options)


def holds(df, kind):
    "Whether each row holds each node, nodes × rows."
    nodes = df[LAYOUTS[kind]["nodes"]].to_numpy()
    return np.array([(nodes == node).any(axis=1) for node in np.unique(nodes)])


def moments(theta, data):
    error = data.y - theta[0] - theta[1] * data.x
    return [error, error * data.z]


def poisson(formula):
    return lambda df, **links: tc.glm(formula, df, family="poisson", **links)


MODELS = {  # the layout, the model, and how exact its leave-out estimates are
    "ols": ("triples", lambda df, **links: tc.ols("y ~ x", df, weights="w", **links), 1e-9),
    "absorbed": ("pairs", lambda df, **links: tc.ols("y ~ x | o + d", df, **links), 1e-6),
    "iv": ("over time", lambda df, **links: tc.iv("y ~ [x ~ z]", df, **links), 1e-9),
    "gravity": ("over time", poisson("flow ~ x | o^t + d^t + o^d"), 1e-5),
    "margins": ("pairs", lambda df, **links: tc.margins(tc.ols("y ~ x", df, **links)), 1e-9),
    "gmm": ("pairs", lambda df, **links: tc.gmm(moments, [0, 0], df, **links), 1e-5),
    "mean": ("pairs", lambda df, **links: tc.mean("y", df, **links), 1e-9),
}


@pytest.mark.parametrize("name", MODELS)
def test_estimates_and_leave_out_estimates_are_those_of_the_rows(name):
    kind, model, tolerance = MODELS[name]
    df = flows(kind)
    if name in ("absorbed", "gravity"):  # node 0 would be alone in its effects
        df = df[df.o > 0]
    fit = model(df, **LAYOUTS[kind], diagonal=True)
    assert_allclose(fit.params, model(df, cluster=["o", "d"]).params)
    refits = [model(df[~rows], cluster=["o", "d"]).params for rows in holds(df, kind)]
    assert_allclose(fit.leave_out("nodes"), refits, atol=tolerance)


@pytest.mark.parametrize("kind", LAYOUTS)
def test_the_sandwich_sums_over_linked_rows(kind):
    df = flows(kind, 7)
    fit, member = regression(df, kind), holds(df, kind)
    linked = member.T @ member
    if kind == "over time":
        lag = np.abs(np.subtract.outer(df.t.to_numpy(), df.t.to_numpy()))
        bartlett = np.where(linked, 1, (1 - lag / 2).clip(0))
        ours = tc.hac(fit, lags=1, time="t", repair=False)
        assert_allclose(ours.cov, fit.influence.T @ bartlett @ fit.influence)
        linked |= lag == 0
    ours = tc.sandwich(fit, adjust="none", repair=False)
    assert_allclose(ours.cov, fit.influence.T @ linked @ fit.influence)


def test_the_jackknife_and_the_node_effects_come_from_refits():
    df = flows()
    fit = regression(df)
    slopes = np.array([np.polyfit(df.x[~rows], df.y[~rows], 1)[0] for rows in holds(df, "pairs")])
    assert_allclose(tc.jackknife(fit).se["x"] ** 2, 6 / 8 * np.sum((slopes - fit.params.x) ** 2))
    assert_allclose(tc.decompose(fit).effects["nodes"], -7 / 2 * (slopes - slopes.mean()))


def shared_table(fit, df, kind):
    "The slope's influence in every possible cell, each row shared among the cells that hold it."
    nodes, over_time = LAYOUTS[kind]["nodes"], kind == "over time"
    cells, (N, D) = [], (fit.layout.shape[0], len(nodes))
    own = [set(row) for row in df[nodes].to_numpy()]
    share = fit.influence[:, 1] / [comb(N - len(row), D - len(row)) for row in own]
    for members, period in product(combinations(range(N), D), range(4 if over_time else 1)):
        inside = np.array([row <= set(members) for row in own])
        if over_time:
            inside &= df.t == period
        cells.append([*members, period][:3] + [share[inside].sum()])
    table = pd.DataFrame(cells, columns=["o", "d", "t", "y"])
    return table.assign(y=table.y * len(table))


@pytest.mark.parametrize("kind", LAYOUTS)
def test_the_components_are_those_of_the_shared_diagonal(kind):
    df = flows(kind, 7)
    fit = regression(df, kind)
    literal = tc.mean("y", shared_table(fit, df, kind), **LAYOUTS[kind])
    right = tc.decompose(literal, leverage=False)
    assert_allclose(tc.decompose(fit, leverage=False).to_frame(), right.to_frame())
    for dense in (True, False):
        parts = (dyadic if kind == "pairs" else multiway)(fit, False, [], dense, [1])
        assert_allclose(parts.raw(), right.components.raw())
    ours, theirs = (tc.bootstrap(f, leverage=False, draws=19, seed=0) for f in (fit, literal))
    assert_allclose(ours.draws.x - fit.params.x, theirs.draws.y, atol=1e-10)


@pytest.mark.parametrize("kind", LAYOUTS)
def test_a_weightless_diagonal_changes_no_interval(kind):
    df, nodes = flows(kind, complete=True), LAYOUTS[kind]["nodes"]
    df["w"] = np.where(df[nodes].nunique(axis=1) < len(nodes), 1e-12, df.w)
    kept, dropped = (
        tc.ols("y ~ x", df, **LAYOUTS[kind], weights="w", diagonal=d) for d in (True, False)
    )
    for method in (tc.infer, tc.analytic, tc.jackknife):
        assert_allclose(method(kept).conf_int(), method(dropped).conf_int(), rtol=1e-7)


@pytest.mark.parametrize("kind", LAYOUTS)
def test_a_repeated_node_is_weighted_as_the_average_of_the_others(kind):
    df, links = flows(kind, 7), LAYOUTS[kind]
    uniforms = np.random.default_rng(fix_seed(1)).random((5, 11 if kind == "over time" else 7))
    lines, medians, gaps = [], [], []
    for K in WEIGHT_LAWS["exponential"](uniforms):
        others, w = (K[:7].sum() - K[:7]) / 6, np.ones(len(df))
        for r, row in enumerate(df[links["nodes"]].to_numpy()):
            for role, node in enumerate(row):
                w[r] *= others[node] if node in row[:role] else K[node]
        if kind == "over time":
            w *= K[7 + df.t]
        lines.append(np.polyfit(df.x, df.y, 1, w=np.sqrt(w))[::-1])
        medians.append(np.quantile(df.y, 0.5, weights=w, method="inverted_cdf"))
        gaps.append(np.abs(np.cumsum((w / w.sum() - 1 / len(w))[np.argsort(df.y)])).max())

    def line(data, w):
        return np.polyfit(data.x, data.y, 1, w=np.sqrt(w))[::-1]

    drawn, links = {"draws": 5, "seed": 1}, links | {"diagonal": True}
    assert_allclose(tc.multiplier(regression(df, kind), **drawn).draws, lines)
    assert_allclose(tc.multiplier(line, df, **links, **drawn).draws, lines)
    assert_allclose(tc.multiplier(tc.quantile("y", df, **links), **drawn).draws.q50, medians)
    assert_allclose(tc.cdf_band("y", df, method="multiplier", **links, **drawn).gaps, gaps)


def test_a_constant_regressor_gets_the_answers_of_the_folded_mean():
    df, drawn = flows(n=12, complete=True), {"draws": 49, "seed": 0}
    kept = regression(df, formula="y ~ 1", order=range(12))
    folded = tc.mean("y", df, nodes=["o", "d"], order=range(12), diagonal=True)
    assert kept.layout.diagonal and not folded.layout.diagonal
    for method in (
        tc.infer,
        lambda fit: tc.hac(fit, lags=2),
        lambda fit: tc.pigeonhole(fit, **drawn),
        lambda fit: tc.multiplier(fit, linear=True, **drawn),
        lambda fit: tc.block_bootstrap(fit, block=3, interval="basic", **drawn),
    ):
        assert_allclose(method(kept).conf_int(), method(folded).conf_int())
    assert_allclose(tc.diagnose(kept).serial, tc.diagnose(folded).serial)

    # The draws' average stands for their exact mean, and has a hundredth of their spread.
    ours, right = (tc.block_bootstrap(f, block=3, draws=10_000, seed=0) for f in (kept, folded))
    assert_allclose(ours.conf_int(), right.conf_int(), atol=4 * right.se.item() / 100)


@pytest.mark.parametrize("kind", LAYOUTS)
def test_diagnostics_count_a_shared_node_once(kind):
    df = flows(kind, 5, complete=True)
    df = pd.concat([df[df.o == df.d].sample(4, random_state=0), df.sample(7, random_state=0)])
    fit, member = regression(df, kind), holds(df, kind).astype(float)
    psi, shared = fit.influence[:, 1], member.T @ member
    np.fill_diagonal(shared, 1)
    assert_allclose(moulton(fit, fit.influence, 0)[1], psi @ shared @ psi / (psi @ psi))
    cells, groups = cell_sums(fit, psi[:, None], 0)
    signs = np.array(list(product([-1, 1], repeat=len(cells)))).T
    statistic = (groups.sums(cells * signs) ** 2).sum(axis=0)
    found = flip_moments(cells, groups, np.ones(len(cells)))
    assert_allclose(np.ravel(found), [statistic.mean(), statistic.var()])


def test_serial_correlation_leaves_out_the_rows_that_share_a_node():
    df = flows("over time", complete=True)
    fit, member = regression(df, "over time"), holds(df, "over time")
    psi, pair = pd.Series(fit.influence[:, 1]), [np.minimum(df.o, df.d), np.maximum(df.o, df.d)]
    psi -= psi.groupby(pair).transform("mean")
    follows = np.subtract.outer(df.t.to_numpy(), df.t.to_numpy()) == 1
    own, spread = psi @ (follows & (member.T @ member)) @ psi, np.sum(psi.groupby(df.t).sum() ** 2)
    found = serial_correlation(fit, fit.influence, 2, np.arange(4))[0][1]
    assert_allclose(found, (psi @ follows @ psi - own) / (spread + abs(own)))


def test_the_contrasts_of_compare_give_each_domestic_pair_its_own_cluster():
    df = flows("over time")
    table = tc.compare(regression(df, "over time"), draws=39, seed=0).to_frame().loc["x"]
    by_pair = tc.ols("y ~ x", df, cluster=np.minimum(df.o, df.d) * 8 + np.maximum(df.o, df.d))
    assert_allclose(table.se["pairs only"], tc.sandwich(by_pair).se["x"])
    assert_allclose(table.se["nodes only"], tc.sandwich(regression(df)).se["x"])


def test_runs_of_periods_are_periods():
    df = flows("over time")
    merged = tc.time_blocks(regression(df, "over time"), blocks=2, time="t")
    right = regression(df.assign(t=df.t // 2), "over time")
    assert_allclose(tc.analytic(merged).conf_int(), tc.analytic(right).conf_int())


def test_instruments_are_tested_on_the_diagonal_too():
    df, links = flows(n=14), {"nodes": ["o", "d"], "diagonal": True}
    fit = tc.iv("y ~ [x ~ z]", df, **links)
    for limit in tc.anderson_rubin(fit, method=tc.analytic).conf_int().loc["x"]:
        reduced = tc.ols("rest ~ z", df.assign(rest=df.y - limit * df.x), **links)
        assert tc.analytic(reduced).pvalues["z"] == pytest.approx(0.05, abs=1e-4)


def test_the_floor_of_the_effective_f_counts_the_diagonal():
    df = flows(n=14, complete=True)
    offsetting = np.where(df.o == df.d, 13, -1) * (-1.0) ** df.o  # so that node totals are small
    df["x"] = df.z + offsetting * np.sign(df.z)
    ours = tc.iv("y ~ [x ~ z]", df, nodes=["o", "d"], diagonal=True)
    by_pair = tc.iv("y ~ [x ~ z]", df, cluster=np.minimum(df.o, df.d) * 14 + np.maximum(df.o, df.d))
    factors = (13 / 14) / (104 / 105)  # (G - 1) / G for 14 nodes, and for 105 pairs
    assert_allclose(ours.facts.first_stage_f["x"], factors * by_pair.facts.first_stage_f["x"])


def test_a_constant_on_the_diagonal_is_no_variation_between_nodes():
    df = flows(complete=True)
    raised = df.assign(y=df.y + 200 * (df.o == df.d))
    plain, heavy = (regression(table, formula="y ~ 1") for table in (df, raised))
    for method in (tc.infer, lambda fit: tc.pigeonhole(fit, draws=49, seed=0)):
        assert_allclose(method(heavy).se, method(plain).se)
    for method in (tc.sandwich, tc.jackknife):  # which do not centre, and so err wide
        assert method(heavy).se.item() > 3 * method(plain).se.item()


@pytest.mark.parametrize("kind", LAYOUTS)
def test_units_order_labels_and_frequencies_change_nothing(kind):
    df, nodes = flows(kind), LAYOUTS[kind]["nodes"]
    df["copies"] = 1 + df.index % 3
    other = df.loc[df.index.repeat(df.copies)].sample(frac=1, random_state=0)
    other[nodes] = other[nodes].map(lambda node: "hcfadgbe"[node])
    fits = regression(df, kind, frequency="copies"), regression(other.assign(y=9 * other.y), kind)
    for method in (tc.analytic, tc.jackknife, tc.sandwich):
        assert_allclose(9 * method(fits[0]).conf_int(), method(fits[1]).conf_int())


def test_the_roles_can_be_listed_in_any_order():
    df = flows("triples", 7)
    fits = [tc.ols("y ~ x", df, nodes=list(roles), diagonal=True) for roles in permutations("odt")]
    for fit in fits[1:]:
        assert_allclose(
            tc.pigeonhole(fit, draws=9, seed=0).se, tc.pigeonhole(fits[0], draws=9, seed=0).se
        )


def test_a_quantile_of_an_array_keeps_its_diagonal():
    df = flows(complete=True)
    array = tc.quantile(df.y.to_numpy().reshape(8, 8), q=0.9, polyadic=True, diagonal=True)
    table = tc.quantile("y", df, q=0.9, nodes=["o", "d"], diagonal=True)
    assert array.params.item() == np.quantile(df.y, 0.9, method="inverted_cdf")
    assert_allclose(tc.analytic(array).conf_int(), tc.analytic(table).conf_int())


def test_the_default_names_the_option_and_misuse_is_refused():
    df = flows(complete=True)
    assert (
        "8 pairing a node with itself (diagonal=True" in tc.ols("y ~ x", df, nodes="o + d").notes[0]
    )
    with pytest.raises(ValueError, match="Pass nodes= too"):
        tc.ols("y ~ x", df, cluster="o + d", diagonal=True)
    with pytest.raises(TypeError, match="True or False"):
        tc.ols("y ~ x", df, nodes="o + d", diagonal="no")
    with pytest.raises(ValueError, match="there is no network"):
        regression(df[df.o == df.d])
    with pytest.raises(TypeError, match="A fit has its own"):
        tc.pigeonhole(regression(df), diagonal=True)
    dd = pytest.importorskip("dask.dataframe")
    with pytest.raises(ValueError, match=r"compute\(\)"):
        regression(dd.from_pandas(df, npartitions=2))
