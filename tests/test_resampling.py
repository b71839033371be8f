"""The jackknife, the reweighting bootstraps and HAC, across models and on untidy input."""

import pickle
import warnings
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import twoclust as tc
from twoclust.core.draws import streams
from twoclust.core.draws.streams import fix_seed
from twoclust.core.inputs import TooLarge
from twoclust.inference.multiplier import eliminating_dummies, finest_cells

pytestmark = pytest.mark.filterwarnings("ignore::twoclust.TwoclustWarning")

N = 14
CROSSED, NODES = {"cluster": ["i", "j"]}, {"nodes": ["i", "j"], "order": range(N)}
SEEDED = {"draws": 59, "seed": 0}
METHODS = {
    "jackknife": (tc.jackknife, CROSSED),
    "panel hac": (tc.hac, CROSSED),
    "fixed-b": (partial(tc.hac, variant="fixed-b"), CROSSED),
    "dyadic hac": (tc.hac, NODES),
    "block": (partial(tc.block_bootstrap, **SEEDED), NODES),
    "pairs": (partial(tc.pairs_bootstrap, repair="scaled", **SEEDED), CROSSED),
    "pigeonhole": (partial(tc.pigeonhole, **SEEDED), CROSSED),
    "dyadic pigeonhole": (partial(tc.pigeonhole, **SEEDED), NODES),
    "multiplier": (partial(tc.multiplier, **SEEDED), CROSSED),
    "linear multiplier": (partial(tc.multiplier, linear=True, **SEEDED), NODES),
}
MODELS = {
    "mean": partial(tc.mean, ["y", "x"]),
    "quantile": partial(tc.quantile, "y"),
    "ols": partial(tc.ols, "y ~ x"),
    "absorbed": partial(tc.ols, "y ~ x | i"),
    "iv": partial(tc.iv, "y ~ [x ~ z]"),
    "poisson": partial(tc.glm, "count ~ x", family="poisson"),
}


@pytest.fixture(scope="module")
def df():
    rng = np.random.default_rng(0)
    i, j = np.nonzero((rng.random((N, N)) < 0.9) & ~np.eye(N, dtype=bool))

    def clustered():
        a, g = rng.normal(size=(2, N))
        return a[i] + g[j] + rng.normal(size=len(i))

    z = clustered()
    x = z + rng.normal(size=len(i))
    y = x + clustered()
    return pd.DataFrame(
        {"i": i, "j": j, "z": z, "x": x, "y": y, "count": rng.poisson(np.exp(y / 4))}
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", MODELS)
def test_every_model_whatever_the_row_order(df, model, method):
    run, layout = METHODS[method]
    result = run(MODELS[model](df, **layout))
    assert (result.se > 0).all()
    shuffled = run(MODELS[model](df.sample(frac=1, random_state=1), **layout))
    np.testing.assert_allclose(shuffled.conf_int(), result.conf_int(), rtol=1e-6)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


@pytest.mark.parametrize("method", METHODS)
def test_huge_mean_and_unequal_units(df, method):
    run, layout = METHODS[method]
    plain = run(tc.ols("y ~ x", df, **layout))
    moved = run(tc.ols("y ~ x", df.assign(y=df.y + 1e9, x=df.x * 1e-9), **layout))
    np.testing.assert_allclose(moved.se, plain.se * [1, 1e9], rtol=1e-5)


@pytest.mark.parametrize("model", ["absorbed", "iv", "poisson"])
def test_pigeonhole_draws_are_fits_to_resampled_tables(df, model):
    draws = tc.pigeonhole(MODELS[model](df, **CROSSED), draws=5, seed=0).draws
    for draw, u in enumerate(np.random.default_rng(fix_seed(0)).random((5, 2 * N))):
        i, j = (u * N).astype(int).reshape(2, N)
        table = pd.DataFrame({"i": i}).merge(pd.DataFrame({"j": j}), "cross").merge(df)
        if model == "absorbed":
            slope = smf.ols("y ~ x + C(i)", table).fit().params["x"]
        elif model == "iv":
            slope = table.y.cov(table.z) / table.x.cov(table.z)
        else:
            slope = smf.glm("count ~ x", table, family=sm.families.Poisson()).fit().params["x"]
        assert draws["x"][draw] == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("method", ["pigeonhole", "dyadic pigeonhole", "multiplier"])
def test_draws_do_not_depend_on_the_batch_size(df, method, monkeypatch):
    run, layout = METHODS[method]
    fit = tc.ols("y ~ x", df, **layout)
    whole = run(fit).draws
    monkeypatch.setattr(streams, "MAX_BLOCK_DRAWS", 10)
    np.testing.assert_allclose(run(fit).draws, whole)


def test_the_pigeonhole_is_the_multiplier_bootstrap_with_multinomial_weights(df):
    fit = tc.ols("y ~ x", df, **CROSSED)
    named, by_law = tc.pigeonhole(fit, **SEEDED), tc.multiplier(fit, law="multinomial", **SEEDED)
    assert named.method == by_law.method == "Pigeonhole bootstrap"
    np.testing.assert_array_equal(named.draws, by_law.draws)


def test_a_statistic_sees_the_rows_and_weights_that_a_model_uses(df):
    messy = df.assign(w=np.arange(len(df)) % 4, j=df.j.where(df.index != 5)).set_index(df.i * 0)
    before, options = messy.copy(), {"weights": "w", **CROSSED}
    expected = tc.pigeonhole(tc.mean("y", messy, **options), **SEEDED)

    def careless(data, weights):
        data["x"] = 0.0
        value = np.average(data.y, weights=weights)
        weights[:] = 0
        return value

    for table in [messy, pl.from_pandas(messy)]:
        result = tc.pigeonhole(careless, table, **options, **SEEDED)
        np.testing.assert_allclose(result.draws, expected.draws)
        assert (result.dropped, result.notes) == (expected.dropped, expected.notes)
    pd.testing.assert_frame_equal(messy, before)


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t.astype("Int64"),
        lambda t: t.astype("int64[pyarrow]"),
        lambda t: t.astype("uint8"),
        lambda t: pd.Categorical(t, categories=range(30, -1, -1)),
        lambda t: 1990 + t / 4,
        lambda t: t.map(lambda m: pd.Period("2000-03", "M") + m),
        lambda t: t.map(lambda m: pd.Timestamp("2000-01-15") + pd.DateOffset(months=m)),
        lambda t: t.map(lambda m: pd.Timestamp(2000 + m, 6, 30).date()).astype("date32[pyarrow]"),
        lambda t: pd.to_datetime(t, unit="D", utc=True).astype("timestamp[s, tz=UTC][pyarrow]"),
    ],
)
def test_time_of_any_type_keeps_its_gaps(df, convert):
    holed = df[df.j != 6]
    expected = tc.hac(tc.ols("y ~ x", holed, **CROSSED), bandwidth=3)
    result = tc.hac(tc.ols("y ~ x", holed.assign(j=convert(holed.j)), **CROSSED), bandwidth=3)
    np.testing.assert_allclose(result.cov, expected.cov)


def test_renamed_nodes_follow_the_order(df):
    names = np.random.default_rng(0).permutation([f"n{k}" for k in range(N)])
    renamed = df.assign(i=names[df.i], j=names[df.j])
    fits = [tc.ols("y ~ x", df, **NODES), tc.ols("y ~ x", renamed, nodes=["j", "i"], order=names)]
    for run in [partial(tc.hac, bandwidth=3), partial(tc.block_bootstrap, block=3, **SEEDED)]:
        np.testing.assert_allclose(*(run(fit).conf_int() for fit in fits))


@pytest.mark.parametrize("n", [3, 4, 5])
@pytest.mark.parametrize("method", METHODS)
def test_few_clusters_give_a_result_with_a_warning_or_a_reason(method, n):
    run, layout = METHODS[method]
    Y = np.random.default_rng(n).normal(size=(n, n)) + 3 * np.arange(n)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        try:
            result = run(tc.mean(Y, polyadic=layout is NODES))
        except ValueError as error:
            assert n == 3 and "do not exist in" in str(error)
        else:
            assert result.se["mean"] > 0 and (n > 3 or "only 3 clusters" in " ".join(result.notes))


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("panel hac", {"bandwidth": 0}, "pass lags=0"),
        ("panel hac", {"bandwidth": 2.5}, "whole number"),
        ("panel hac", {"bandwidth": 2, "lags": 1}, "not both"),
        ("panel hac", {"bandwidth": "atuo"}, "Did you mean 'auto'"),
        ("panel hac", {"bandwidth": 15}, "exceeds the 14 periods"),
        ("panel hac", {"time": "t"}, "Unknown dimension"),
        ("fixed-b", {"adjust": "min"}, "its own correction"),
        ("panel hac", {"variant": "fixedb"}, "Did you mean 'fixed-b'"),
        ("dyadic hac", {"time": "j"}, "is for panels"),
        ("block", {"block": 0}, "at least 1"),
        ("block", {"interval": "recentered"}, "Did you mean 'recentred'"),
        ("pigeonhole", {"draws": 10**10}, "Use fewer draws"),
        ("pigeonhole", {"draw": 99}, "Did you mean 'draws'"),
        ("multiplier", {"law": "gamma"}, "Unknown law"),
        ("pairs", {"seed": -1}, "`seed` must be"),
    ],
)
def test_bad_options(df, method, options, message):
    run, layout = METHODS[method]
    with pytest.raises((ValueError, TypeError), match=message):
        run(tc.mean("y", df, **layout), **options)


@pytest.mark.parametrize("model", ["mean", "ols", "absorbed"])
@pytest.mark.parametrize("method", [name for name in METHODS if name != "jackknife"] + ["mel"])
def test_frequencies_equal_repeated_rows(df, model, method):
    run, layout = METHODS.get(method, (tc.mel, CROSSED))
    counted = df.assign(times=1 + df.index % 3)
    repeated = counted.loc[counted.index.repeat(counted.times)]
    ours = run(MODELS[model](counted, frequency="times", **layout))
    np.testing.assert_allclose(
        ours.to_frame(), run(MODELS[model](repeated, **layout)).to_frame(), 1e-6
    )


def test_frequencies_for_a_statistic_and_a_band(df):
    counted = df.assign(times=df.index % 3, w=1 + df.j % 2)
    repeated = counted.loc[counted.index.repeat(counted.times)]
    options = {"weights": "w", **CROSSED, **SEEDED}
    for method, what in [
        (tc.cdf_band, "y"),
        (tc.pigeonhole, lambda data, w: np.average(data.y, weights=w)),
        (tc.multiplier, lambda data, w: np.average(data.y, weights=w)),
    ]:
        ours = method(what, counted, frequency="times", **options)
        np.testing.assert_allclose(ours.to_frame(), method(what, repeated, **options).to_frame())


def test_the_pairs_bootstrap_refers_to_the_dimension_with_fewest_clusters(df):
    result = tc.pairs_bootstrap(tc.mean("y", df[df.j < 6], **CROSSED), **SEEDED)
    law = stats.t(5, result.params["y"], result.se["y"])
    np.testing.assert_allclose(result.conf_int(0.9).loc["y"], law.interval(0.9))
    assert result.test({"y": law.ppf(0.99)}).pvalue == pytest.approx(0.02)


@pytest.mark.parametrize("method", [tc.pigeonhole, tc.multiplier])
def test_the_default_interval_and_pvalue_count_the_absolute_moves(df, method):
    result = method(tc.mean("y", df[df.j < 6], **CROSSED), draws=199, seed=0)
    estimate = result.params["y"]
    moves = np.sort(np.abs(result.draws["y"] - estimate))
    np.testing.assert_allclose(result.conf_int().loc["y"], estimate + moves[189] * np.r_[-1, 1])
    assert result.test({"y": estimate + moves[149:151].mean()}).pvalue == pytest.approx(50 / 200)
    assert result.se["y"] == pytest.approx(result.draws["y"].std())


def test_the_band_is_the_estimate_plus_or_minus_an_order_statistic(df):
    band = tc.cdf_band("y", df[df.j < 6], **CROSSED, draws=199, seed=0)
    half, table = np.sort(band.gaps)[189], band.to_frame()
    np.testing.assert_allclose(table.lower, np.maximum(table.estimate - half, 0))
    np.testing.assert_allclose(table.upper, np.minimum(table.estimate + half, 1))
    values = df.y[df.j < 6]
    limits = np.quantile(values, [0.5 - half, 0.5 + half], method="inverted_cdf")
    np.testing.assert_allclose(band.quantiles(0.5).iloc[0, 1:], limits)
    for centre in (-1, 1):
        null = stats.norm(centre, 2.5).cdf
        distance = stats.ks_1samp(values, null).statistic
        assert band.pvalue(null) == pytest.approx((1 + np.sum(band.gaps >= distance)) / 200)


@pytest.mark.parametrize("share", [1, 0.6])
def test_dyads_over_time_resample_nodes_and_periods(share):
    rng, nodes, periods = np.random.default_rng(0), 9, 5
    i, j, t = np.nonzero(
        (rng.random((nodes, nodes, periods)) < share) & ~np.eye(nodes, dtype=bool)[..., None]
    )
    x, y = rng.normal(size=(2, len(i)))
    table, ids = (
        pd.DataFrame({"i": i, "j": j, "t": t, "x": x, "y": y}),
        {"nodes": ["i", "j"], "cluster": "t"},
    )
    mean, line = tc.mean("y", table, **ids), tc.ols("y ~ x", table, **ids)
    options = {"draws": 5, "seed": 0}
    band = tc.cdf_band("y", table, **ids, **options)
    for draw, u in enumerate(np.random.default_rng(fix_seed(0)).random((5, nodes + periods))):
        parts = np.split(u, [nodes])
        K, L = (np.bincount((part * len(part)).astype(int), None, len(part)) for part in parts)
        E, F = (-np.log1p(-part) for part in parts)
        for method, w in [(tc.pigeonhole, K[i] * K[j] * L[t]), (tc.multiplier, E[i] * E[j] * F[t])]:
            assert method(mean, **options).draws.y[draw] == pytest.approx(np.average(y, weights=w))
            slope = np.polyfit(x, y, 1, w=np.sqrt(w))[0]
            assert method(line, **options).draws.x[draw] == pytest.approx(slope)
        linear = tc.multiplier(mean, linear=True, **options).draws.y[draw]
        assert linear == pytest.approx(
            y.mean() + np.mean((E[i] + E[j] + F[t] - 3) * (y - y.mean()))
        )
        distance = stats.ks_2samp(y, y.repeat(K[i] * K[j] * L[t]), method="asymp").statistic
        assert band.gaps[draw] == pytest.approx(distance)
    refitted = tc.multiplier(tc.iv("y ~ [x ~ z]", table.assign(z=x), **ids), **options)
    np.testing.assert_allclose(refitted.draws, tc.multiplier(line, **options).draws)
    ordered = tc.mean("y", table, order=range(nodes), **ids)
    for method, reason in [
        (tc.pairs_bootstrap, "cannot be drawn one-way"),
        (tc.mel, "needs crossed clusters"),
        (tc.block_bootstrap, "would miss the shocks"),
    ]:
        with pytest.raises(ValueError, match=reason):
            method(ordered)


@pytest.mark.parametrize("method", ["pigeonhole", "multiplier", "pairs", "block"])
def test_a_job_that_would_take_too_long_is_refused_early(df, method, monkeypatch):
    run, layout = METHODS[method]
    made = []

    def recording(function, *args, **options):
        def block(uniforms):
            made.append(len(uniforms))
            return function(uniforms)

        return streams.map_draws(block, *args, **options)

    monkeypatch.setattr("twoclust.inference.multiplier.map_draws", recording)
    monkeypatch.setattr(streams, "MAX_BLOCK_DRAWS", 1)
    fit = tc.ols("y ~ x", df, **layout)
    monkeypatch.setenv("TWOCLUST_MAX_HOURS", "1e-12")
    with pytest.raises(TooLarge, match="Draws.*would take.*tc.infer"):
        run(fit)
    assert sum(made) == 1


def test_the_pairs_bootstrap_stacks_the_drawn_clusters_of_each_term(df):
    table, literal = df[df.j < 6], 0
    for term, (names, sign) in enumerate([(["i"], 1), (["j"], 1), (["i", "j"], -1)]):
        pieces = [piece.y.to_numpy() for _, piece in table.groupby(names)]
        uniforms = np.random.default_rng(fix_seed(0) + term).random((59, len(pieces)))
        drawn = (uniforms * len(pieces)).astype(int)
        literal += sign * np.var(
            [np.hstack([pieces[h] for h in row]).mean() for row in drawn], ddof=1
        )
    result = tc.pairs_bootstrap(tc.mean("y", table, **CROSSED), **SEEDED)
    assert result.se["y"] ** 2 == pytest.approx(literal)


def with_dummies(formula="y ~ x + C(i) + i(t, ref=0) + rare", **options):
    "Thirty firms, and a regressor that only three of them have, so that a few draws lose it."
    rng, (i, t) = np.random.default_rng(0), np.indices((30, 6)).reshape(2, -1)
    table = pd.DataFrame({"i": i, "t": t, "x": 50 + rng.normal(size=180), "w": rng.random(180)})
    table["y"], table["rare"] = rng.normal(size=180), (i < 3) * rng.normal(size=180)
    return tc.ols(formula, table, cluster=["i", "t"], **options)


CHOOSING = {
    "pigeonhole": tc.pigeonhole,
    "multiplier": tc.multiplier,
    "linear": partial(tc.multiplier, linear=True),
    "wild": partial(tc.wild, by="i"),
}


@pytest.mark.filterwarnings("ignore::twoclust.TwoclustWarning")
@pytest.mark.parametrize("method", CHOOSING)
@pytest.mark.parametrize(
    "formula", ["y ~ x + w + rare", "y ~ x + w + C(i)", "y ~ x + w + rare | t"]
)
def test_chosen_coefficients_have_the_numbers_of_the_full_run(method, formula):
    run = partial(CHOOSING[method], with_dummies(formula), draws=199, seed=0)
    full, some = run(), run(coefficients=["w", "x"])
    pd.testing.assert_frame_equal(some.to_frame(), full.to_frame(coefficients=["w", "x"]))
    np.testing.assert_allclose(some.test("x = 0, w = 0"), full.test("x = 0, w = 0"))
    if method == "pigeonhole" and "rare" in formula:
        assert len(some.draws) == len(full.draws) < 199
    with pytest.raises(ValueError, match="Did you mean 'x'"):
        run(coefficients="xx")


@pytest.mark.filterwarnings("ignore::twoclust.TwoclustWarning")
def test_choosing_among_means_statistics_and_terms(df):
    def both(data, weights):
        return {name: np.average(data[name], weights=weights) for name in "xy"}

    options = {"draws": 99, "seed": 0}
    means = tc.mean(["x", "y"], df, cluster=["i", "j"])
    expected = tc.pigeonhole(means, **options).draws[["y"]]
    for found in [
        tc.pigeonhole(means, coefficients="y", **options),
        tc.pigeonhole(both, df, cluster=["i", "j"], coefficients="y", **options),
    ]:
        pd.testing.assert_frame_equal(found.draws, expected)
    assert tc.multiplier(with_dummies(), coefficients="t", **options).draws.shape == (99, 5)
    with pytest.raises(ValueError, match=r"C\(i\)\[T.1\]' cannot be estimated.*tc.multiplier"):
        tc.pigeonhole(with_dummies(), coefficients="C(i)[T.1]", **options)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    "formula", ["y ~ x + C(i) + C(t) + rare", "y ~ 0 + C(i)", "y ~ C(i):x", "y ~ C(i) * w"]
)
def test_eliminating_dummies_equals_solving_all_the_equations(formula, weights):
    fit, rng = with_dummies(formula, weights=weights), np.random.default_rng(0)
    cells = finest_cells(fit.layout)
    quick = eliminating_dummies(fit.estimator.regression(), cells)
    for law, fails in [(rng.exponential, False), (partial(rng.poisson, 1.5), True)]:
        by_axis = [law(size=(40, size)).astype(float) for size in fit.layout.shape]
        literal = [
            fit.estimator.reweight(np.outer(a, b).ravel()) for a, b in zip(*by_axis, strict=True)
        ]
        assert np.isnan(literal).any() == fails
        np.testing.assert_allclose(quick.moves(by_axis), literal, rtol=1e-6, atol=1e-8)
