"""tc.mel and its dual: literal versions, peers, invariances, the fallback, and awkward input."""

import pickle
from itertools import combinations

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.emplike.descriptive import DescStat

import twoclust as tc
from twoclust.core.inputs import TooLarge
from twoclust.inference import mel as mel_module
from twoclust.inference.mel import pseudo_values_of
from twoclust.theory.dual import mean_interval, solve_dual
from twoclust.theory.mel import array_pseudo_values, shrinker

IDS = {"cluster": ["i", "j"]}
quiet = pytest.mark.filterwarnings("ignore::twoclust.TwoclustWarning")


@pytest.fixture
def df():
    rng = np.random.default_rng(0)
    i, j = rng.integers(25, size=600), rng.integers(18, size=600)
    x, z, e = rng.normal(size=(3, 600)) + rng.exponential(size=(3, 25))[:, i]
    return pd.DataFrame({"i": i, "j": j, "x": x, "z": z, "y": x + e + rng.normal(size=18)[j]})


@pytest.mark.parametrize("at", ["estimate", "null"])
def test_invariance_to_order_labels_units_and_centring(df, at):
    first = tc.mel(tc.ols("y ~ x + z", df, **IDS), at=at)
    other = df.sample(frac=1, random_state=0).assign(i=lambda d: "firm " + (7 * d.i).astype(str))
    other = other.assign(y=1e-6 * other.y, z=1e9 * other.z + 1e11, x=other.x - 50)
    second = tc.mel(tc.ols("y ~ z + x", other, cluster=["j", "i"]), at=at)
    assert first.details["Statistic"] == second.details["Statistic"] == "modified"
    assert_allclose(1e6 * second.conf_int().loc["x"], first.conf_int().loc["x"], 1e-6)
    assert_allclose(second.test("x = 1e-6, z = 0"), first.test("x = 1, z = 0"), 1e-5)


def test_array_table_transpose_and_a_large_mean():
    rng = np.random.default_rng(1)
    Y = rng.normal(size=(12, 9)) + rng.exponential(size=(12, 1))
    limits = tc.mel(Y).conf_int().to_numpy()
    long = pd.DataFrame(np.argwhere(np.ones_like(Y)), columns=["i", "j"]).assign(y=Y.ravel())
    for same in (Y.T, tc.mean("y", long, **IDS), tc.mean(Y, weights=np.full(Y.shape, 3))):
        assert_allclose(tc.mel(same).conf_int(), limits, 1e-9)
    assert_allclose(tc.mel(Y + 1e9).conf_int() - 1e9, limits, atol=1e-6)
    assert_allclose(tc.mel(Y * 1e-120).conf_int() * 1e120, limits, 1e-9)
    assert_allclose(tc.mel(-Y).conf_int(), -limits[:, ::-1], 1e-9)
    with pytest.raises(ValueError, match="overflowed"), np.errstate(all="ignore"):
        tc.mel(Y * 1e200)


def test_one_dimension_is_the_empirical_likelihood_of_the_data():
    x = np.random.default_rng(2).exponential(size=30)
    result = tc.mel(x)
    assert_allclose(result.se, x.std() / 30**0.5)
    assert result.to_frame().equals(tc.mel(x, modified=False).to_frame())
    assert result.test({"mean": x.max()}).pvalue < 1e-100


def test_params_rescues_a_coefficient_from_the_fallback(df):
    fit = tc.ols("y ~ x + C(j)", df, **IDS)
    with pytest.warns(tc.TwoclustWarning) as caught:
        whole = tc.mel(fit)
    assert any("params=" in str(warning.message) for warning in caught)
    assert whole.details["Statistic"] == "unmodified"
    chosen = tc.mel(fit, params="x")
    assert not chosen.notes and chosen.se["x"] < whole.se["x"]
    assert_allclose(chosen.conf_int(), tc.mel(tc.ols("y ~ x | j", df, **IDS)).conf_int(), 1e-7)


def test_collinear_means_have_intervals_but_no_joint_test(df):
    result = tc.mel(tc.mean(["x", "twice"], df.assign(twice=2 * df.x), **IDS))
    alone = tc.mel(tc.mean("x", df, **IDS)).conf_int().to_numpy()
    assert_allclose(result.conf_int(), [[1], [2]] * alone, 1e-7)
    with pytest.raises(ValueError, match="cannot be tested jointly"):
        result.test("x = 1, twice = 2")


def test_equal_margins_give_no_interval():
    latin = np.array([np.roll(np.arange(5.0), shift) for shift in range(5)])
    with pytest.warns(tc.TwoclustWarning):
        result = tc.mel(latin)
    assert result.conf_int().isna().all(axis=None) and "not positive" in result.notes[-1]


def test_two_by_two_warns_and_stays_finite():
    with pytest.warns(tc.TwoclustWarning, match="only 2 clusters"):
        assert np.isfinite(tc.mel([[1, 2], [4, 7]]).to_frame()).all(axis=None)


def test_more_than_two_billion_cells():
    rng = np.random.default_rng(3)
    i, j = np.tile(np.arange(50_000), 2), np.r_[rng.permutation(50_000), rng.permutation(50_000)]
    fit = tc.mean(rng.normal(size=100_000) + rng.normal(size=50_000)[i], cluster={"i": i, "j": j})
    with pytest.warns(tc.TwoclustWarning, match="too many empty cells"):
        assert_allclose(tc.mel(fit).se, tc.sandwich(fit).se, 1e-3)


def test_a_large_jackknife_bias_is_noted(df):
    means = tc.mean("y", df, **IDS)
    centre = means.params["y"] - 0.01
    with pytest.warns(tc.TwoclustWarning, match="bias of 'value' above one standard error"):
        tc.mel(tc.transform(means, lambda b: (b["y"] - centre) ** 2), modified=False)


def test_results_pickle_and_names_stay_text(df):
    name = r"$\bad{ <b>"
    result = tc.mel(tc.mean([name, "z"], df.rename(columns={"x": name}), **IDS))
    assert pickle.loads(pickle.dumps(result)).to_frame().equals(result.to_frame())
    for ax in (result.plot_profile(name), result.plot_region()):
        ax.figure.canvas.draw()
        assert ax.get_xlabel() == name


@pytest.mark.parametrize(
    "options, message",
    [
        ({"modifed": False}, "Did you mean 'modified'"),
        ({"modified": "no"}, "True or False"),
        ({"at": "nul"}, "Did you mean 'null'"),
        ({"params": "xx"}, "Did you mean 'x'"),
        ({"params": []}, "one or more"),
        ({"params": "x", "at": "null"}, "Leave out params="),
    ],
)
def test_bad_options(df, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tc.mel(tc.ols("y ~ x", df, **IDS), **options)


def poisson_scores(theta, df):
    X = np.column_stack([np.ones(len(df)), df.x])
    return X * (df.y - np.exp(X @ theta)).to_numpy()[:, None]


def iv_moments(theta, df):
    residual = df.y - theta[0] - theta[1] * df.x
    return np.column_stack([residual, residual * df.z])


@quiet
@pytest.mark.parametrize("weights", [None, "w"])
def test_equations_at_the_null_equal_those_written_out(df, weights):
    df = df.assign(y=df.y.abs(), z=df.z + df.x, w=1 + df.j % 3 + df.index % 2)
    options = IDS | {"weights": weights}
    share = df.w if weights else pd.Series(1.0, df.index)
    totals = df[["y", "x"]].mul(share, axis=0).groupby(df.j).transform("sum")
    within = df.assign(**df[["y", "x"]] - totals.div(share.groupby(df.j).transform("sum"), axis=0))
    pairs = [
        (tc.glm("y ~ x", df, family="poisson", **options), (poisson_scores, [0, 0], df)),
        (tc.iv("y ~ [x ~ z]", df, **options), (iv_moments, [0, 0], df)),
        (
            tc.ols("y ~ x | j", df, **options),
            (lambda theta, d: d.x * (d.y - theta[0] * d.x), [0], within),
        ),
    ]
    for fit, written in pairs:
        expected = tc.mel(tc.gmm(*written, **options), at="null").conf_int()
        assert_allclose(tc.mel(fit, at="null").conf_int(), expected, 1e-5)


@pytest.mark.parametrize("k", [1, 2, 4])
def test_the_dual_equals_the_primal_and_statsmodels(k):
    points = np.random.default_rng(k).exponential(size=(25, k)) - 0.8
    moments = np.eye(k + 1)[0]
    primal = optimize.minimize(
        lambda w: -2 * np.log(25 * w).sum(),
        np.full(25, 1 / 25),
        jac=lambda w: -2 / w,
        method="SLSQP",
        bounds=[(1e-9, 1)] * 25,
        constraints=optimize.LinearConstraint(np.r_[[np.ones(25)], points.T], moments, moments),
        options={"ftol": 1e-13, "maxiter": 500},
    )
    dual = solve_dual(points)
    assert dual.converged and dual.rank == k
    assert_allclose(dual.statistic, primal.fun, 1e-7)
    assert_allclose(dual.probabilities, primal.x, 1e-4)
    column = DescStat(points[:, 0])
    assert_allclose(mean_interval(points[:, 0], stats.chi2.ppf(0.95, 1)), column.ci_mean(), 1e-6)


def test_the_statistic_is_infinite_just_when_no_weights_are_feasible():
    rng, outside = np.random.default_rng(0), 0
    for _ in range(100):
        cloud = rng.normal(size=(8, 3)) + 0.3
        found = optimize.linprog(np.zeros(8), A_eq=np.r_[[np.ones(8)], cloud.T], b_eq=[1, 0, 0, 0])
        dual = solve_dual(cloud)
        assert dual.converged and np.isfinite(dual.statistic) == found.success
        outside += not found.success
    assert 20 < outside < 80
    triangle = np.array([[-1.0, 0], [2, 0], [0, 1]])  # zero lies on a side
    for points in (triangle, triangle @ rng.normal(size=(2, 2)), [0, 1, 2]):
        assert solve_dual(points).statistic == np.inf
    assert_allclose(solve_dual(triangle - [0, 1e-9]).probabilities, [2 / 3, 1 / 3, 1e-9], 1e-5)


def test_the_dual_at_any_scale_and_rank():
    points = np.random.default_rng(0).exponential(size=(25, 4)) - 0.8
    plain, scaled = solve_dual(points), points * [1e-150, 1, 1e8, 1e150]
    padded = solve_dual(np.c_[scaled, points[:, 0] - points[:, 1], np.zeros(25)])
    assert padded.rank == 4 and np.isclose(padded.statistic, plain.statistic, 1e-10)
    assert solve_dual(np.c_[points, np.full(25, 1e-30)]).statistic == np.inf
    assert solve_dual(np.zeros((5, 2))).statistic == 0
    hurried = solve_dual(points, iterations=1)
    assert not hurried.converged and hurried.statistic < plain.statistic
    with pytest.raises(ValueError, match="finite values"):
        solve_dual([1, np.nan])


def test_the_shrinker_follows_any_linear_change_of_the_coefficients():
    rng = np.random.default_rng(0)
    cells = rng.normal(size=(3, 30, 20)) + 0.3 * rng.normal(size=(3, 30, 1))
    values, excess = array_pseudo_values((cells - cells.mean(axis=(1, 2), keepdims=True)) / 600)
    shrunk = values @ shrinker(values, excess)
    for mix in (rng.normal(size=(3, 3)) * [1e-9, 1, 1e9], rng.normal(size=(3, 5))):
        mixed = values @ mix
        assert_allclose(mixed @ shrinker(mixed, mix.T @ excess @ mix), shrunk @ mix, 1e-7)
    assert shrinker(values, 10 * excess) is None and shrinker(0 * values, excess) is None


def literal(estimate, codes):
    "The pseudo-values and the excess, from `estimate(rows kept)`, as the paper prints them."
    ids = np.column_stack(codes)
    sizes = ids.max(axis=0) + 1
    G, full = sizes.sum(), estimate(np.ones(len(ids), bool))

    def without(clusters):
        return estimate(np.all([ids[:, d] != c for d, c in clusters], axis=0))

    values = [(G - 1) * (full - without([(d, c)])) for d, N in enumerate(sizes) for c in range(N)]
    excess = np.zeros((len(full),) * 2)
    for order in range(2, len(sizes) + 1):
        for dims in map(list, combinations(range(len(sizes)), order)):
            for cell in np.ndindex(*sizes[dims]):
                Q = G * full
                for size in range(1, order + 1):
                    for part in combinations(zip(dims, cell, strict=True), size):
                        Q = Q + (-1) ** size * (G - size) * without(part)
                Q *= np.prod((sizes[dims] - 1) / sizes[dims]) * G / (G - order)
                excess += (-1) ** order * np.outer(Q, Q) / G
    return np.array(values), excess


@quiet
@pytest.mark.parametrize("stored", [2**24, 0], ids=["stored", "in blocks"])
@pytest.mark.parametrize(
    "shape, rows", [((9,), 40), ((8, 6), 50), ((4, 5, 6), 90), ((3, 4, 3, 4), 150)]
)
def test_pseudo_values_equal_literal_refits(shape, rows, stored, monkeypatch):
    monkeypatch.setattr(mel_module, "MAX_STORED", stored)
    rng = np.random.default_rng(0)
    ids, (x, y, w) = rng.integers(shape, size=(rows, len(shape))), rng.exponential(size=(3, rows))
    df, options = pd.DataFrame({"x": x, "y": y, "w": w}), {"cluster": ids, "weights": "w"}
    for fit, estimate in [
        (tc.mean("y", df, **options), lambda kept: np.average(y[kept], weights=w[kept])[None]),
        (
            tc.ols("y ~ x", df, **options),
            lambda kept: np.polyfit(x[kept], y[kept], 1, w=w[kept] ** 0.5)[::-1],
        ),
    ]:
        values, excess = literal(estimate, fit.layout.codes)
        ours = pseudo_values_of(fit, list(range(len(fit.params))))
        assert_allclose(ours.values, values, atol=1e-10)
        assert_allclose(ours.excess, excess, atol=1e-10)


@quiet
@pytest.mark.parametrize("modified", [True, False])
def test_interval_and_pvalue_are_those_of_the_printed_formulas(modified):
    rng = np.random.default_rng(4)
    Y = rng.normal(size=(14, 6)) + 0.5 * rng.exponential(size=(14, 1))
    values, excess = literal(
        lambda kept: Y.ravel()[kept].mean()[None], np.indices(Y.shape).reshape(2, -1)
    )
    plain = np.mean(values**2)
    variance = plain - modified * excess.item()

    def pvalue(null):
        points = values[:, 0] + (plain / variance) ** 0.5 * (Y.mean() - null)
        return DescStat(points).test_mean(0.0, result_object=False)[1]

    result = tc.mel(Y, modified=modified)
    assert_allclose(result.se**2, variance / 20)
    assert_allclose(result.test("mean = 0.2").pvalue, pvalue(0.2), 1e-6)
    assert_allclose([pvalue(limit) for limit in result.conf_int(0.9).loc["mean"]], 0.1, 1e-6)
    assert "<1.91e-06" in str(tc.mel(Y + 100).summary())  # 2 / 2²⁰


@quiet
@pytest.mark.parametrize(
    "model, tolerance",
    [
        (lambda d: tc.iv("y ~ [x ~ z]", d, **IDS), 1e-10),
        (lambda d: tc.ols("y ~ x | i", d, **IDS), 1e-10),
        (lambda d: tc.glm("yes ~ x", d, family="logit", **IDS), 1e-3),
        (lambda d: tc.ols("y ~ x | i + j", d, **IDS), 0.05),
        (lambda d: tc.glm("count ~ x | i + j", d, family="poisson", **IDS), 0.05),
        (lambda d: tc.gmm(poisson_scores, [1, 0.3], d.assign(y=d["count"]), **IDS), 0.05),
    ],
    ids=["iv", "one effect", "logit", "two effects", "poisson with effects", "gmm"],
)
def test_every_model_against_refits(model, tolerance):
    rng = np.random.default_rng(0)
    i, j = np.nonzero(rng.random((10, 8)) < 0.8)
    z, e = rng.normal(size=(2, len(i))) + rng.normal(size=(2, 10))[:, i] / 2
    x = z + 0.3 * e + 0.3 * rng.normal(size=len(i))
    panel = pd.DataFrame({"i": i, "j": j, "z": z, "x": x, "y": x + e})
    panel["count"] = rng.poisson(np.exp(1 + 0.3 * x))
    panel["yes"] = 1 * (0.5 * x + rng.logistic(size=len(i)) > 0)
    known = {}

    def estimate(kept):
        if (key := kept.tobytes()) not in known:
            known[key] = model(panel[kept]).params.to_numpy()[-1:]
        return known[key]

    fit = model(panel)
    (values, excess), ours = literal(estimate, (i, j)), pseudo_values_of(fit, [len(fit.params) - 1])
    plain = np.mean(values**2)
    assert abs(np.mean(ours.values**2) - plain) < tolerance * plain
    assert abs(ours.excess - excess) < tolerance * plain


def test_a_survey_ratio_is_a_weighted_mean():
    rng = np.random.default_rng(0)
    weights = rng.integers(50, 150, (30, 1)) * (1 + rng.poisson(2, (30, 20)))
    income = np.exp(0.4 * rng.normal(size=(30, 1)) + 0.5 * rng.normal(size=(30, 20)))
    ratio = tc.transform(tc.mean({"y": weights * income, "w": weights}), lambda m: m["y"] / m["w"])
    assert_allclose(tc.mel(ratio).conf_int(), tc.mel(tc.mean(income, weights=weights)).conf_int())


def test_chosen_means_are_as_if_the_others_were_absent(df):
    rng = np.random.default_rng(0)
    cells = rng.exponential(size=(3, 12, 1)) + rng.normal(size=(3, 12, 9))
    arrays = dict(zip("xyz", cells, strict=True))
    for every, some in [
        (tc.mean(["x", "y", "z"], df, **IDS), tc.mean(["z", "x"], df, **IDS)),
        (
            tc.mean(["x", "y", "z"], dd.from_pandas(df, npartitions=2), **IDS),
            tc.mean(["z", "x"], df, **IDS),
        ),
        (tc.mean(arrays), tc.mean({"z": arrays["z"], "x": arrays["x"]})),
    ]:
        assert_allclose(tc.mel(every, params=["z", "x"]).to_frame(), tc.mel(some).to_frame())


@pytest.mark.parametrize("at", ["estimate", "null"])
def test_a_band_is_the_interval_at_the_level_of_the_largest_ratio(df, at):
    result = tc.mel(tc.ols("y ~ x + z", df, **IDS), at=at)
    scale = np.outer(result.se, result.se)
    normal = np.random.default_rng(0).multivariate_normal([0] * 3, result.cov / scale, 200_000)
    for name, limits in result.conf_int(joint=True).iterrows():
        for limit in limits:
            critical = result.test({name: limit}).statistic ** 0.5
            covered = np.mean(np.abs(normal).max(axis=1) < critical)
            assert abs(covered - 0.95) < 0.003  # four errors of ours, and the band's own


@quiet
def test_jobs_that_are_too_large_are_refused_before_any_work(df, monkeypatch):
    monkeypatch.setattr(mel_module, "_margin", None)  # any work would fail on this
    fit = tc.ols("y ~ x + z", df, **IDS)
    monkeypatch.setenv("TWOCLUST_MAX_GIB", "7e-6")
    with pytest.raises(TooLarge, match="memory.*tc.infer"):
        tc.mel(fit)
    monkeypatch.setenv("TWOCLUST_MAX_GIB", "8")
    monkeypatch.setenv("TWOCLUST_MAX_HOURS", "1e-12")
    with pytest.raises(TooLarge, match="hours.*modified=False"):
        tc.mel(fit)


@pytest.mark.parametrize(
    "columns, variance, printed", [(5, 1, [0.942, 0.939]), (20, 0, [0.991, 0.941])]
)
def test_two_rows_of_the_papers_first_table(columns, variance, printed):
    rng, samples, covered = np.random.default_rng(0), 2000, []
    for _ in range(samples):
        effects = rng.normal(size=(50, 1)) + rng.normal(size=columns)
        Y = variance**0.5 * effects + rng.normal(size=(50, columns))
        values, excess = array_pseudo_values((Y - Y.mean())[None] / Y.size)
        shrink = shrinker(values, excess)
        shrunk = values if shrink is None else values @ shrink
        covered.append([solve_dual(each + Y.mean()).statistic < 3.841 for each in (values, shrunk)])
    printed = np.array(printed)
    error = np.sqrt(printed * (1 - printed) * (1 / samples + 1 / 5000))
    assert (np.abs(np.mean(covered, axis=0) - printed) < 3 * error).all()


def test_a_joint_test_has_a_degree_of_freedom_for_each_restriction(df):
    result = tc.mel(tc.ols("y ~ x + z", df, **IDS))
    joint, points = result.test("x = 1, z = 0"), result.reference.points[:, 1:]
    null = [1, 0] - result.params[["x", "z"]].to_numpy()
    assert_allclose(joint[:2], DescStat(points).mv_test_mean(null, result_object=False), 1e-6)
