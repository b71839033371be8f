"""The adaptive bootstrap: pinned to a literal version, and its options, limits and threads."""

import numpy as np
import pandas as pd
import pytest
from cases import IDS, MODELS, panel, warnings_are
from threadpoolctl import threadpool_info, threadpool_limits

import twoclust as tc
from twoclust.core.anova.two_way import DenseResidual, SparseResidual, two_way
from twoclust.core.draws.streams import fix_seed
from twoclust.core.inputs import TooLarge
from twoclust.inference.bootstrap import samplers
from twoclust.inference.bootstrap.samplers import fixed_pattern, sampler_for

N, T, DRAWS = 11, 7, 199


@pytest.fixture(autouse=True)
def quiet():
    with warnings_are("ignore"):
        yield


def table(N=N, T=T, keep=0.8, seed=0):
    "A regressor that varies by firm and an error that varies by year, with some cells missing."
    rng = np.random.default_rng(seed)
    firm, year = np.nonzero(rng.random((N, T)) < keep)
    x = rng.normal(size=N)[firm] + 0.5 * rng.normal(size=len(firm))
    y = x + rng.normal(size=T)[year] + 0.4 * rng.normal(size=N)[firm] + rng.normal(size=len(x)) / 2
    return pd.DataFrame({"firm": firm, "year": year, "x": x, "y": y})


def decomposed(Y):
    a, g = Y.mean(axis=1) - Y.mean(), Y.mean(axis=0) - Y.mean()
    return a, g, Y - Y.mean() - a[:, None] - g


def squares(a, g, W):
    return T * a @ a / (N - 1), N * g @ g / (T - 1), np.sum(W**2) / ((N - 1) * (T - 1))


def literal(a, g, W, variant="plain"):
    "The standard error, the deviations and the ratios, building every bootstrap array."
    M_a, M_g, M_w = squares(a, g, W)
    M, bar = np.array([M_a, M_g]), np.log([T, N]) * M_w
    q = M - M_w
    target = {
        "plain": np.maximum(q, 0),
        "select": q * (q > bar),
        "conservative": np.maximum(q, bar),
        "pooled": M * max(q.sum(), 0) / M.sum(),
    }[variant]
    deviations, ratios = [], []
    for uniforms in np.random.default_rng(fix_seed(1)).random((DRAWS, N + T)):
        drawn, omega, effects = [], [], []
        for U, effect, factor in zip(np.split(uniforms, [N]), (a, g), target / M, strict=True):
            G = len(U)
            c2, c3 = G / (G - 1), G**2 / ((G - 1) * (G - 2))
            p = 0.5 - 0.5 * np.sqrt(c3**2 / (4 * c2**3 + c3**2))
            drawn.append((G * U).astype(int))
            omega.append(np.sqrt(c2 / (p * (1 - p))) * ((G * U % 1 < p) - p))
            effects.append(np.sqrt(c2 * factor) * effect[drawn[-1]])
        star = np.add.outer(*effects) + np.outer(*omega) * W[np.ix_(*drawn)]
        *m, m_w = squares(*decomposed(star))
        net = (np.array(m) - m_w) * (target > 0)
        S2 = np.maximum(net.sum() if variant == "pooled" else net, 0).sum() + m_w
        deviations.append(star.mean())
        ratios.append(star.mean() / np.sqrt(S2 / (N * T)))
    return np.sqrt((target.sum() + M_w) / (N * T)), np.array(deviations), np.array(ratios)


@pytest.mark.parametrize("variant", ["plain", "select", "conservative", "pooled"])
@pytest.mark.parametrize("strengths", [(1, 0), (0.55, 0.4), (0, 0)])
def test_every_interval_and_pvalue_of_a_mean(variant, strengths):
    rng = np.random.default_rng(4)
    Y = strengths[0] * rng.normal(size=(N, 1)) + strengths[1] * rng.normal(size=T)
    Y = 0.2 + Y + rng.normal(size=(N, T))
    se, deviations, ratios = literal(*decomposed(Y), variant)
    mean = Y.mean()

    def tail(draws, statistic):
        return (1 + np.sum(draws >= statistic)) / 200

    expected = {
        "symmetric": (se * np.sort(abs(ratios))[[-10, -10]] * [1, -1], None),
        "pivotal": (se * np.sort(ratios)[[-5, 4]], se * ratios),
        "basic": (np.sort(deviations)[[-5, 4]], deviations),
    }
    for interval, (reach, errors) in expected.items():
        result = tc.bootstrap(Y, draws=DRAWS, seed=1, variant=variant, interval=interval)
        np.testing.assert_allclose(result.conf_int().iloc[0], mean - reach)
        if errors is None:
            pvalue, floor = tail(abs(ratios), abs(mean / se)), 1 / 200
        else:
            pvalue, floor = min(2 * tail(errors, mean), 2 * tail(-errors, -mean), 1), 2 / 200
        assert result.pvalues["mean"] == pytest.approx(pvalue)
        assert result.test("mean = 1000").pvalue == result.reference.floor == floor


def test_default_thresholds_are_the_logs_of_the_other_dimension():
    parts = two_way(tc.mean(np.random.default_rng(0).normal(size=(N, T))), True, [])
    np.testing.assert_allclose(parts.kappa[:2], np.log([T, N]))


def test_a_slope_from_refits_and_the_second_order_formula():
    df = table()
    X, y = np.column_stack([np.ones(len(df)), df.x]), df.y.to_numpy()
    beta, inverse = np.linalg.lstsq(X, y)[0], np.linalg.inv(X.T @ X)
    psi = X @ inverse * (y - X @ beta)[:, None]
    rows, columns = df.firm.to_numpy() == np.c_[:N], df.year.to_numpy() == np.c_[:T]
    effects = []
    for members in (rows, columns):
        without = np.array([np.linalg.lstsq(X[~m], y[~m])[0][1] for m in members])
        effects.append(-(len(members) - 1) * (without - without.mean()))
    W = np.empty((N, T))
    for i, t in np.ndindex(N, T):
        r, c = rows[i], columns[t]
        cross = X[r].T @ X[r] @ psi[c].sum(axis=0) + X[c].T @ X[c] @ psi[r].sum(axis=0)
        W[i, t] = N * T * (psi[r & c].sum(axis=0) - inverse @ cross)[1]
    se, _, ratios = literal(*effects, W)

    fit = tc.ols("y ~ x", df, cluster=IDS)
    result, half = tc.bootstrap(fit, draws=DRAWS, seed=1), se * np.sort(abs(ratios))[-10]
    np.testing.assert_allclose(result.conf_int().loc["x"], [beta[1] - half, beta[1] + half])
    pvalue = (1 + np.sum(abs(ratios) >= abs(beta[1] - 0.9) / se)) / 200
    assert result.test("x = 0.9").pvalue == pytest.approx(pvalue)
    np.testing.assert_allclose(tc.decompose(fit).residual, W, atol=1e-12)


@pytest.mark.parametrize("name", ["ols", "iv", "logit"])
def test_the_second_order_term_follows_leaving_out_a_row_and_a_column(name):
    rng = np.random.default_rng(0)
    firm, year = np.indices((40, 30)).reshape(2, -1)
    z = rng.normal(size=40)[firm] + 0.3 * rng.normal(size=1200)
    df = pd.DataFrame({"firm": firm, "year": year, "z": z, "x": z + rng.normal(size=1200) / 3})
    df["y"] = 0.5 + 0.2 * df.x + rng.normal(size=30)[year] + 0.3 * rng.normal(size=1200)
    fit = MODELS[name](df, cluster=IDS)

    def without(left_out):
        return fit.estimator.reweight(1.0 - left_out)[1]

    cells = [(i, i % 30) for i in range(40)]
    exact = [
        without((firm == i) | (year == t)) - without(firm == i) - without(year == t)
        for i, t in cells
    ]
    exact = 39 * 29 * np.array(exact)
    second, first = (
        tc.decompose(fit, leverage=leverage).residual[*zip(*cells, strict=True)]
        for leverage in (True, False)
    )
    assert np.std(second - exact) < np.std(first - exact) / 4


@pytest.mark.parametrize(("keep", "kind"), [(0.04, SparseResidual), (0.06, DenseResidual)])
def test_only_very_sparse_layouts_skip_the_second_order_term(keep, kind):
    fit = tc.ols("y ~ x", table(200, 150, keep), cluster=IDS)
    corrected, plain = (two_way(fit, leverage, []) for leverage in (True, False))
    assert isinstance(corrected.residual, kind)
    assert np.allclose(corrected.values(2), plain.values(2)) == (keep < 0.05)


def test_a_fixed_pattern_with_gaps_keeps_its_whole_interaction():
    fit = tc.ols("y ~ x", table(), cluster=IDS)
    corrected, plain = (fixed_pattern(fit, leverage, []) for leverage in (True, False))
    np.testing.assert_allclose(corrected.terms[2], plain.terms[2])


@pytest.mark.parametrize("pattern", ["random", "fixed"])
@pytest.mark.parametrize("name", ["mean", "ols", "absorbed", "iv", "logit"])
def test_frequency_weights_equal_repeated_rows(name, pattern):
    df = panel().assign(v=lambda d: 1 + d.z**2)
    fits = [
        MODELS[name](df, cluster=IDS, frequency="w", weights="v"),
        MODELS[name](df.loc[df.index.repeat(df.w)], cluster=IDS, weights="v"),
    ]
    found, expected = (tc.bootstrap(f, draws=99, seed=1, pattern=pattern) for f in fits)
    np.testing.assert_allclose(found.to_frame(), expected.to_frame(), rtol=1e-5)


@pytest.mark.parametrize(
    ("layout", "pattern"),
    [
        ({"cluster": "firm"}, "random"),
        ({"cluster": IDS}, "random"),
        ({"cluster": IDS}, "fixed"),
        ({"cluster": [*IDS, "w"]}, "random"),
        ({"nodes": IDS}, "random"),
    ],
)
def test_chosen_coefficients_get_the_same_draws(layout, pattern):
    fit = tc.ols("y ~ x + z", panel(), **layout)
    options = {"draws": 99, "seed": 1, "pattern": pattern}
    whole, some = (
        tc.bootstrap(fit, **options),
        tc.bootstrap(fit, coefficients=["z", "x"], **options),
    )
    pd.testing.assert_frame_equal(some.to_frame(), whole.to_frame().loc[["z", "x"]])
    assert some.test("x = 0.1, z = 0") == pytest.approx(whole.test("x = 0.1, z = 0"))
    with pytest.raises(ValueError, match="Did you mean 'Intercept'"):
        tc.bootstrap(fit, coefficients="intercept")


@pytest.mark.parametrize("interval", ["symmetric", "pivotal", "basic", "normal"])
def test_a_band_covers_the_draws_all_at_once(interval):
    rng = np.random.default_rng(0)
    Y = rng.exponential(size=(N, 1, 4)) * [1, 10, 0, 1] + rng.normal(size=(N, T, 4))
    result = tc.bootstrap(tc.mean(Y, vector=True), draws=999, seed=1, interval=interval)
    chosen = ["mean0", "mean1", "mean2"]
    band = result.conf_int(joint=True, coefficients=chosen)
    each = result.conf_int(coefficients=chosen)
    assert (band.lower <= each.lower).all() and (band.upper >= each.upper).all()
    assert ((band.upper - band.lower) > (each.upper - each.lower)).any()
    if result.reference.pivots is not None:
        ratios = result.reference.pivots[:, :3]
        if interval == "symmetric":
            reach = np.sort(abs(ratios).max(axis=1))[[-50, -50]] * [1, -1]
        else:
            reach = [np.sort(ratios.max(axis=1))[-25], np.sort(ratios.min(axis=1))[24]]
        expected = result.params[chosen].to_numpy()[:, None] - np.outer(result.se[chosen], reach)
        np.testing.assert_allclose(band, expected)


def test_an_unbounded_interval_says_why_and_what_to_use():
    rng = np.random.default_rng(0)
    result = tc.bootstrap(tc.mean(rng.normal(size=30), cluster={"seed": np.arange(30) % 3}), seed=1)
    assert np.isinf(result.conf_int().to_numpy()).all()
    (text,) = [text for text in result.notes if "unbounded" in text]
    assert "almost no variance" in text and "tc.infer(fit)" in text
    assert repr(result).count("almost") == 1

    seeds = np.array([-3.0, 0.5, 2]) + rng.normal(size=(100, 3))
    assert any("very wide" in text for text in tc.bootstrap(seeds, seed=1).notes)
    assert not tc.bootstrap(rng.normal(size=(30, 20)), seed=1).notes


@pytest.mark.parametrize("keep", [1, 0.02], ids=["dense", "sparse"])
def test_any_number_of_threads_gives_the_same_draws(keep):
    fit = tc.ols("y ~ x", table(600, 400, keep), cluster=IDS)
    before, results = threadpool_info(), []
    for threads in (1, 2):
        with threadpool_limits(threads):
            results.append(tc.bootstrap(fit, draws=3999, seed=1))
    assert threadpool_info()[: len(before)] == before
    first, second = (r.reference.pivots for r in results)
    np.testing.assert_allclose(first, second, atol=1e-5)
    shorter = tc.bootstrap(fit, draws=100, seed=1).reference.pivots
    np.testing.assert_allclose(shorter, first[:100], atol=1e-5)


def test_a_job_that_is_too_large_is_refused_at_once(monkeypatch):
    Y = np.random.default_rng(0).normal(size=(1000, 500))
    with pytest.raises(TooLarge, match=r"GiB.*tc\.analytic"):
        tc.bootstrap(Y, draws=10**10)
    monkeypatch.setenv("TWOCLUST_MAX_HOURS", "1e-4")
    with pytest.raises(TooLarge, match=r"hours.*tc\.analytic"):
        tc.bootstrap(Y, draws=10**6)
    assert len(tc.bootstrap(Y, draws=99).draws) == 99


def test_the_crossed_regression_has_its_size_and_power():
    "The product of a firm's regressor and a year's shock cancels from the slope."
    design, rng = tc.designs.regression("crossed", 30, 30), np.random.default_rng(0)
    fits = [design.sample(rng) for _ in range(300)]
    results = [tc.bootstrap(fit, draws=199, seed=rng, coefficients="x") for fit in fits]
    lower, upper = np.array([result.conf_int().iloc[0] - 1 for result in results]).T
    gap = np.quantile([abs(fit.params["x"] - 1) for fit in fits], 0.95)
    assert np.mean((lower > 0) | (upper < 0)) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 300)
    assert np.mean((lower > gap) | (upper < gap)) > 0.4 - 3 * np.sqrt(0.4 * 0.6 / 300)


def test_thresholds_by_number_sequence_or_name():
    Y = np.random.default_rng(0).normal(size=(N, T))
    M_a, M_g, M_w = squares(*decomposed(Y))
    for kappa, (rows, columns) in [(2, (2, 2)), ([3, 5], (3, 5)), ({"column": 4}, (np.log(T), 4))]:
        S2 = max(M_a - M_w, rows * M_w) + max(M_g - M_w, columns * M_w) + M_w
        result = tc.bootstrap(Y, draws=39, variant="conservative", kappa=kappa)
        assert result.se["mean"] ** 2 == pytest.approx(S2 / (N * T))
    for kappa in ["big", -1, [1, 2, 3], {"row": None}, np.nan]:
        with pytest.raises(ValueError, match="`kappa`"):
            tc.bootstrap(Y, variant="select", kappa=kappa)


def test_equal_row_means_still_get_the_conservative_variance():
    Y = np.random.default_rng(0).normal(size=(N, T))
    result = tc.bootstrap(Y - Y.mean(axis=1, keepdims=True), variant="conservative", seed=1)
    _, M_g, M_w = squares(*decomposed(Y))
    S2 = np.log(T) * M_w + max(M_g - M_w, np.log(N) * M_w) + M_w
    assert result.se["mean"] ** 2 == pytest.approx(S2 / (N * T))
    drawn = result.draws["mean"] ** 2
    assert abs(drawn.mean() - S2 / (N * T)) < 4 * drawn.sem()


def test_selection_turns_on_the_net_mean_square():
    a, g, W = decomposed(np.random.default_rng(0).normal(size=(N, T)))
    M_a, _, M_w = squares(a, g, W)
    for excess, kept in [(0.99, False), (1.01, True)]:
        q = excess * np.log(T) * M_w
        result = tc.bootstrap(W + a[:, None] * np.sqrt((q + M_w) / M_a), variant="select", draws=39)
        assert result.se["mean"] ** 2 == pytest.approx((q * kept + M_w) / (N * T))


def test_one_dimension_is_the_studentised_bootstrap_of_cluster_means():
    "There are enough draws for several blocks, which must follow on in one stream."
    y = np.random.default_rng(0).exponential(size=(N, 3))
    result = tc.bootstrap(tc.mean(y.ravel(), cluster={"i": np.arange(3 * N) // 3}), seed=1)
    means, uniforms = y.mean(axis=1), np.random.default_rng(fix_seed(1)).random((9999, N))
    drawn = (means - means.mean())[(N * uniforms).astype(int)]
    ratios = abs(drawn.mean(axis=1) / drawn.std(axis=1, ddof=1))
    half = means.std(ddof=1) * np.sort(ratios)[-500]
    np.testing.assert_allclose(result.conf_int().iloc[0], y.mean() + np.array([-half, half]))


def test_implicit_single_precision_draws_are_the_stored_double_ones(monkeypatch):
    fit = tc.ols("y ~ x", table(40, 25, 0.3).eval("y = 1e9 * y"), cluster=IDS)
    stored, implicit = (two_way(fit, True, [], dense) for dense in (True, False))
    np.testing.assert_allclose(implicit.raw(), stored.raw())
    uniforms = np.random.default_rng(0).random((40, 65))
    means, raw = sampler_for(stored, "corrected").draw(uniforms, True)
    monkeypatch.setattr(samplers, "SINGLE_CELLS", 0)
    for parts in (stored, implicit):
        found = sampler_for(parts, "corrected").draw(uniforms, True)
        assert abs(found[0] - means).max() > 1e-10 * means.std()
        np.testing.assert_allclose(found[0], means, atol=1e-5 * means.std())
        np.testing.assert_allclose(found[1], raw, rtol=1e-4)


def test_the_covariance_of_each_joint_draw():
    "For x and 3x every draw's covariance matrix is its variance times (1, 3)(1, 3)'."
    rng = np.random.default_rng(0)
    Y = rng.normal(size=(N, 1)) + rng.normal(size=(N, T))
    plan = tc.bootstrap({"x": Y, "z": 3 * Y}, draws=39, seed=1).reference.plan
    expected = plan.run().variances[:, 0, None, None] * np.outer([1, 3], [1, 3])
    np.testing.assert_allclose(plan.run(joint=True).variances, expected)


def test_both_patterns_have_one_standard_error_on_a_balanced_panel():
    fit = tc.ols("y ~ x", table(keep=1), cluster=IDS)
    fixed, random = (tc.bootstrap(fit, draws=39, pattern=p) for p in ("fixed", "random"))
    np.testing.assert_allclose(fixed.cov, random.cov)
