"""Anderson–Rubin sets against their closed form and against regressions run by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import twoclust as tc
from twoclust.core.inputs import NotApplicable
from twoclust.core.results import distributions
from twoclust.inference.anderson_rubin import accepted, anderson_rubin

pytestmark = pytest.mark.filterwarnings("ignore::twoclust.TwoclustWarning")


def panel(strength, seed=0, firms=24, years=11):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(list(np.ndindex(firms, years)), columns=["firm", "year"])
    for name in ("z", "z2", "c", "u", "v"):
        effects = rng.normal(size=firms)[df.firm] + rng.normal(size=years)[df.year]
        df[name] = 0.6 * effects + rng.normal(size=len(df))
    df["x"] = strength * (df.z + df.z2) + df.c + 0.95 * df.u + 0.3 * df.v
    df["w"] = rng.uniform(0.5, 2, len(df))
    return df.assign(y=2 * df.x - df.c + df.u).sample(frac=0.9, random_state=0)


def test_the_search_finds_the_roots_of_the_quadratic():
    shapes = set()
    for seed in range(30):
        df = panel([0.0, 0.2, 3.0][seed % 3], seed)
        fits = [tc.ols(f"{side} ~ z + c", df, cluster="firm") for side in "yx"]
        rho, pi = (fit.params["z"] for fit in fits)
        totals = np.array([np.bincount(df.firm, fit.influence[:, 1]) for fit in fits])
        V = stats.t.ppf(0.95, 23) ** 2 * totals @ totals.T
        quadratic = [pi**2 - V[1, 1], -2 * (rho * pi - V[0, 1]), rho**2 - V[0, 0]]
        roots = np.sort(np.roots(quadratic))
        if np.iscomplexobj(roots):
            shape, expected = "(−∞, ∞)", [[-np.inf, np.inf]]
        elif quadratic[0] < 0:
            shape, expected = "2 pieces", [[-np.inf, roots[0]], [roots[1], np.inf]]
        else:
            shape, expected = "", [roots]
        fit = tc.iv("y ~ c + [x ~ z]", df, cluster="firm")
        result = anderson_rubin(fit, method="sandwich", adjust="none")
        np.testing.assert_allclose(result.confidence_set(0.9), expected, rtol=1e-4)
        assert shape in result.summary(0.9) and bool(shape) == ("unbounded" in result.summary(0.9))
        shapes.add(shape)
    assert len(shapes) == 3


@pytest.mark.parametrize(
    "method, options",
    [
        ("analytic", {}),
        ("jackknife", {}),
        ("sandwich", {"adjust": "each", "repair": False}),
        ("bootstrap", {"draws": 99, "seed": 1}),
        ("wild", {"draws": 99, "seed": 1}),
        ("hac", {"time": "year", "lags": 1}),
    ],
)
def test_it_is_the_methods_test_of_the_instruments(method, options):
    df, shared = panel(1.0), {"cluster": ["firm", "year"], "weights": "w"}
    fit = tc.iv("y ~ c + [x ~ z + z2] | year", df, **shared)
    result = anderson_rubin(fit, method=method, **options)

    def by_hand(b):
        reduced = tc.ols("rest ~ c + z + z2 | year", df.assign(rest=df.y - b * df.x), **shared)
        return getattr(tc, method)(reduced, **options).test("z = 0, z2 = 0")

    np.testing.assert_allclose(result.test("2*x = 4.2"), by_hand(2.1), rtol=1e-6)
    lower, upper = result.conf_int(0.9).loc["x"]
    for inside, outside in [(lower + 1e-4, lower - 1e-4), (upper - 1e-4, upper + 1e-4)]:
        assert by_hand(outside).pvalue <= 0.1 < by_hand(inside).pvalue


def test_a_piece_or_a_gap_between_two_points_of_the_grid_is_found():
    def normal(ratio):
        return lambda s: distributions.Test(ratio(s), 2 * stats.norm.sf(abs(ratio(s))))

    cv = stats.norm.ppf(0.975)
    piece = accepted(normal(lambda s: 100 * (s - 0.15)), 0.05)
    np.testing.assert_allclose(piece, [[0.15 - cv / 100, 0.15 + cv / 100]], atol=1e-6)
    gap = accepted(normal(lambda s: 2 * cv / (1 + (100 * (s - 0.15)) ** 2)), 0.05)
    np.testing.assert_allclose(gap, [[-np.inf, 0.14], [0.16, np.inf]], atol=1e-6)


def test_an_invalid_instrument_empties_the_set():
    df = panel(1.0).eval("y = y + 3 * z2")
    result = anderson_rubin(tc.iv("y ~ c + [x ~ z + z2]", df, cluster="firm"))
    assert result.confidence_set().empty and "set is empty" in result.summary()
    with pytest.warns(tc.TwoclustWarning, match="empty"):
        assert result.conf_int().isna().all(axis=None)


def test_a_bootstrap_keeps_its_draws_and_the_result_pickles():
    fit = tc.iv("y ~ c + [x ~ z]", panel(1.0), cluster="firm")
    result = anderson_rubin(fit, method=tc.bootstrap, draws=199)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.confidence_set().equals(result.confidence_set())


def test_units_do_not_matter():
    df = panel(0.5)
    sets = [
        anderson_rubin(tc.iv("y ~ c + [x ~ z]", data, cluster="firm")).confidence_set()
        for data in (df, df.assign(y=1e8 * df.y + 1e9, z=1e-4 * df.z))
    ]
    np.testing.assert_allclose(1e8 * sets[0], sets[1], rtol=1e-5)


def test_refusals():
    df = panel(1.0)
    with pytest.raises(NotApplicable, match="tc.iv"):
        anderson_rubin(tc.ols("y ~ x", df, cluster="firm"))
    with pytest.raises(NotApplicable, match="one endogenous regressor"):
        anderson_rubin(tc.iv("y ~ [x + v ~ z + z2]", df, cluster="firm"))
    fit = tc.iv("y ~ [x ~ z]", df, cluster="firm")
    with pytest.raises(ValueError, match="Did you mean 'sandwich'"):
        anderson_rubin(fit, method="sandwhich")
    with pytest.raises(TypeError, match="no option 'draws'"):
        anderson_rubin(fit, draws=99)
