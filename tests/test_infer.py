"""tc.infer, the fit's own members that go through it, and tc.time_blocks."""

import pickle
from functools import partial

import cases
import dask.dataframe as dd
import maketables as mt
import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import twoclust as tc
from twoclust.core.notes import collected
from twoclust.simulation.families.panels import autoregression

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore::twoclust.TwoclustWarning")
IDS = ["firm", "year"]


def panel(seed=0, N=30, T=40, rho=0.8):
    "`x` and `y` have lasting common shocks, `quick` passing ones, and `own` none."
    rng = np.random.default_rng(seed)
    firm, t = np.indices((N, T)).reshape(2, -1)

    def shock(rho):
        return rng.normal(size=N)[firm] + autoregression(rho, (T,), rng)[t] + rng.normal(size=N * T)

    z = shock(rho)
    columns = {"z": z, "x": z + shock(rho) / 3, "quick": shock(0), "y": shock(rho)}
    columns |= {"own": rng.normal(size=N * T), "noise": rng.normal(size=N * T)}
    return pd.DataFrame({"firm": firm, "year": 1980 + t, "sector": firm % 4 + t % 3, **columns})


def with_runs(df, count):
    "The runs by their definition: run b starts at period floor(bT / B)."
    periods = np.sort(df.year.unique())
    starts = periods[[b * len(periods) // count for b in range(count)]]
    return df.assign(run=[sum(starts <= year) for year in df.year])


@pytest.fixture(scope="module")
def df():
    return panel()


@pytest.fixture(scope="module")
def fit(df):
    return tc.ols("y ~ x + quick + own", df, cluster=IDS)


# time_blocks

MODELS = {
    "mean": partial(tc.mean, "y"),
    "ols": partial(tc.ols, "y ~ x + own"),
    "absorbed": partial(tc.ols, "y ~ x + own | firm + year"),
    "iv": partial(tc.iv, "y ~ own + [x ~ z] | firm"),
    "logit": partial(tc.glm, "(y > 0) ~ x", family="logit"),
    "quantile": partial(tc.quantile, "y"),
    "margins": lambda df, **ids: tc.margins(tc.glm("(y > 0) ~ x", df, family="logit", **ids)),
}
LAYOUTS = {
    "two-way": lambda time: {"cluster": ["firm", time]},
    "time first": lambda time: {"cluster": [time, "firm"]},
    "three-way": lambda time: {"cluster": ["firm", time, "sector"]},
    "time alone": lambda time: {"cluster": time},
    "dyads": lambda time: {"nodes": ["firm", "partner"], "cluster": time},
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("model", MODELS)
def test_time_blocks_is_the_fit_clustered_by_runs(model, layout):
    holes = panel(N=14, T=23).sample(frac=0.8, random_state=0).query("year != 1990")
    holes = with_runs(holes.assign(partner=(holes.firm + 1 + holes.year % 5) % 14), 5)
    blocked = tc.time_blocks(MODELS[model](holes, **LAYOUTS[layout]("year")), blocks=5)
    by_hand = MODELS[model](holes, **LAYOUTS[layout]("run"))
    assert blocked.layout.clusters["year"] == 5
    for method in (tc.analytic, tc.sandwich, partial(tc.bootstrap, draws=39, seed=0)):
        assert_allclose(method(blocked).to_frame(), method(by_hand).to_frame(), rtol=1e-5)
    assert blocked.facts.first_stage_f == pytest.approx(by_hand.facts.first_stage_f)


def test_runs_reach_the_first_stage_and_the_other_methods(df):
    blocked = tc.time_blocks(MODELS["iv"](df, cluster=IDS), blocks=8)
    by_hand = MODELS["iv"](with_runs(df, 8), cluster=["firm", "run"])
    for method in (tc.anderson_rubin, tc.mel, tc.jackknife):
        assert_allclose(method(blocked).conf_int(), method(by_hand).conf_int(), rtol=1e-5)
    assert blocked.first_stages["x"].layout.clusters == {"firm": 30, "year": 8}
    assert_allclose(tc.infer(blocked).conf_int(), tc.infer(by_hand).conf_int())


def test_effects_that_only_the_runs_contain_are_not_counted(df):
    data = with_runs(df, 4).assign(lustrum=df.year // 5)
    model = partial(tc.ols, "y ~ x | lustrum", data)
    blocked = tc.time_blocks(model(cluster=IDS), blocks=4)
    assert blocked.rank == model(cluster=["firm", "run"]).rank < model(cluster=IDS).rank


def test_time_blocks_leaves_the_fit_alone_and_follows_infer(df):
    fit = tc.ols("y ~ x", df, cluster=IDS)
    blocked = tc.time_blocks(fit)
    assert fit.layout.clusters["year"] == 40 > blocked.layout.clusters["year"]
    assert_allclose(tc.analytic(blocked).se["x"], fit.se["x"])
    unshocked = tc.time_blocks(tc.ols("noise ~ own", df, cluster=IDS))
    assert unshocked.layout.clusters["year"] == 40 and "none" in unshocked.details["Runs"]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"blocks": 41}, "40 periods"),
        ({"blocks": 1}, "at least 2"),
        ({"blocks": 2.5}, "whole number"),
        ({"blocks": "many"}, "'auto'"),
        ({"time": "yaer"}, "'year'"),
        ({"time": False}, "time="),
    ],
)
def test_time_blocks_refuses(fit, options, message):
    with pytest.raises(ValueError, match=message):
        tc.time_blocks(fit, **options)


# The rule


def runs_of(result, name):
    return result.details["Runs"][name]


def test_each_coefficient_has_the_analytic_interval_over_its_own_runs(df, fit):
    result = tc.infer(fit)
    assert runs_of(result, "own") == "none" and runs_of(result, "x") < runs_of(result, "quick")
    for name, count in result.details["Runs"].items():
        data = with_runs(df, 40 if count == "none" else count)
        by_hand = tc.analytic(tc.ols("y ~ x + quick + own", data, cluster=["firm", "run"]))
        assert_allclose(result.se[name], by_hand.se[name])
        if "skewed" not in result.details["Method"]:
            assert_allclose(result.to_frame().loc[name], by_hand.to_frame().loc[name])
    assert "'year', in steps of 1 year" in result.summary() and not result.notes


def test_no_interval_depends_on_which_others_are_asked_for(df):
    rng = np.random.default_rng(0)
    traits = rng.normal(size=(2, 30, 1))
    network = {"product": traits[0] * traits[0].T, "sum": traits[1] + traits[1].T}
    fits = [
        tc.ols("y ~ x + quick + own", df, cluster=IDS),
        tc.iv("y ~ own + [x ~ noise]", df, cluster=IDS),
        tc.mean(network, polyadic=True),
    ]
    for fit in fits:
        for name in fit.params.index:
            alone = tc.infer(fit, coefficients=name).to_frame()
            assert_allclose(alone, fit.to_frame().loc[[name]], rtol=1e-6)
    assert "conservative bootstrap for 'product'" in tc.infer(fits[2]).details["Method"]


def test_units_row_order_and_labels_change_nothing(df, fit):
    names = np.random.default_rng(0).permutation(30)
    other = df.assign(
        firm=[f"f{name}" for name in names[df.firm]],
        year=[f"{1980 + t // 4}Q{t % 4 + 1}" for t in df.year - 1980],
        y=1e-80 * df.y,
        x=df.x + 100,
    )
    other = other.rename(columns={"year": "when"}).sample(frac=1, random_state=0)
    moved = tc.ols("y ~ x + quick + own", other, cluster=["when", "firm"])
    assert_allclose(moved.conf_int().iloc[1:], 1e-80 * fit.conf_int().iloc[1:], rtol=1e-6)
    assert "'when', in steps of 1 quarter" in moved.summary()


def test_an_id_is_never_taken_for_time(df):
    pupils = tc.mean("y", df.assign(teacher=df.year), cluster=["firm", "teacher"])
    for fit in (pupils, tc.mean(df.y.to_numpy().reshape(30, 40))):
        assert_allclose(tc.infer(fit).se, tc.analytic(fit).se)
        assert "time=" in tc.infer(fit).details["Method"] and not tc.infer(fit).notes
        assert_allclose(tc.infer(fit, time=1).se, tc.mean("y", df, cluster=IDS).se)


def test_without_time_it_is_the_analytic_result(df):
    fit = tc.mean(["y", "x"], df, cluster=IDS)
    ours, theirs = tc.infer(fit, time=False), tc.analytic(fit)
    assert_frame_equal(ours.to_frame(), theirs.to_frame())
    assert_frame_equal(ours.cov, theirs.cov)
    assert_frame_equal(ours.conf_int(joint=True), theirs.conf_int(joint=True))
    assert ours.test("y = 0, x = 0") == theirs.test("y = 0, x = 0")


def test_skewed_clusters_get_fewer_degrees_of_freedom():
    y = np.exp(stats.norm.ppf(np.linspace(0.01, 0.99, 60)) / 2)
    result = tc.infer(tc.mean(y, cluster=np.arange(60)))
    freedom = 1 / (1 / 59 + 2 * stats.skew(y) ** 2 / 60)
    assert 6 < freedom < 30 and "skewed" in result.details["Method"]
    assert_allclose(
        result.conf_int().iloc[0], stats.t.interval(0.95, freedom, y.mean(), stats.sem(y))
    )


@pytest.mark.parametrize("T, words", [(3, "3 are too few to merge"), (4, "3 runs"), (11, "3 runs")])
def test_short_panels_say_what_was_done(T, words):
    line = tc.infer(tc.mean("y", panel(T=T, rho=0), cluster=IDS)).details["Method"]
    assert words in line and (T == 3 or f"{T} periods cannot show how long" in line)


def test_a_late_law_gets_the_fewest_runs_that_keep_it(df):
    treated = df.firm % 2 == 0
    shock = np.cumsum(np.cumsum(np.random.default_rng(0).normal(size=40)))[df.year - 1980]
    data = df.assign(law=1.0 * (treated & (df.year >= 2012)), y=df.noise + treated * shock)
    fit = tc.ols("y ~ law | firm + year", data, cluster=IDS)
    with pytest.warns(tc.TwoclustWarning, match="shorter runs were used"):
        result = tc.infer(fit)
    assert "over 6 runs" in result.details["Method"]  # the last of five would hold all eight years
    assert_allclose(result.se, tc.analytic(tc.time_blocks(fit, blocks=6)).se)


def test_degenerate_kernels_and_networks_and_no_others():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=60), rng.normal(size=(60, 60))
    x -= x.mean() - 0.1
    degenerate = [
        tc.ustat(np.multiply, x),
        tc.ustat(np.multiply, x, x[::-1][:40] - x[::-1][:40].mean()),
        tc.mean(np.outer(x, x) + noise, polyadic=True),
        tc.transform(tc.mean(np.outer(x, x), polyadic=True), np.exp),
    ]
    for fit in degenerate:
        by_hand = tc.bootstrap(fit, variant="conservative", seed=0)
        assert_allclose(fit.to_frame(), by_hand.to_frame())
    for Y in (noise, np.outer(x + 1, x + 1), noise * np.exp(np.add.outer(x, x))):
        assert tc.infer(tc.mean(Y, polyadic=True)).method == "Analytic"


def test_an_order_that_was_given_is_used():
    rng = np.random.default_rng(0)
    (i, j), effects = np.triu_indices(40, 1), autoregression(0.6, (40,), rng)
    pairs = {"i": i, "j": j, "y": effects[i] + effects[j] + rng.normal(size=len(i))}
    ordered = tc.mean("y", pairs, nodes=["i", "j"], order=range(40))
    assert_frame_equal(ordered.to_frame(), tc.hac(ordered, variant="fixed-b").to_frame())
    assert tc.infer(tc.mean("y", pairs, nodes=["i", "j"])).method == "Analytic"
    assert tc.infer(tc.designs.ordered_dyads(30).sample(rng)).method == "HAC, fixed-b"


def test_weak_instruments_get_the_anderson_rubin_set(df):
    weak = tc.iv("y ~ own + [x ~ noise]", df, cluster=IDS)
    result, theirs = tc.infer(weak, time=False), tc.anderson_rubin(weak)
    assert_allclose(result.to_frame().loc[["x"]], theirs.to_frame())
    assert result.test("x = 2").pvalue == theirs.test("x = 2").pvalue
    assert "unbounded" in result.summary() and np.isfinite(result.conf_int().loc["own"]).all()
    with pytest.raises(ValueError, match="one at a time"):
        result.test("x = own")
    assert "Anderson" not in tc.infer(MODELS["iv"](df, cluster=IDS)).method


def test_an_instrument_that_only_single_periods_make_strong(df):
    "A trend, and a regressor that moves only in the last years."
    data = df.assign(z=df.year, x=(df.year >= 2010) + df.own / 10)
    fit = tc.iv("y ~ [x ~ z]", data, cluster=IDS)
    in_runs = tc.time_blocks(fit)
    assert in_runs.facts.first_stage_f["x"] < 10 < fit.facts.first_stage_f["x"]
    assert "Anderson–Rubin set for 'x'" in fit.summary()
    assert f"effective F {in_runs.facts.first_stage_f['x']:.1f} over 3 runs" in fit.summary()


# Coefficients that cannot be trusted


@pytest.fixture(scope="module")
def one_treated(df):
    data = df.assign(law=1.0 * ((df.firm == 7) & (df.year > 2000)))
    data["y"] += 5 * data.law + data.own
    return tc.ols("y ~ law + own | firm + year", data, cluster="firm")


def test_one_treated_cluster_is_marked_in_every_output(one_treated):
    fit = one_treated
    with collected() as warned:
        result = tc.infer(fit)
    assert warned == list(result.notes) == [result.untrusted["law"]] and "firm 7" in warned[0]
    assert np.isnan([fit.se["law"], fit.pvalues["law"], *fit.conf_int().loc["law"]]).all()
    assert fit.to_frame().trusted.to_dict() == {"law": False, "own": True}
    for text in (fit.summary(), fit.summary()._repr_html_(), result.to_latex()):
        assert "trusted" in text and "No interval is valid" in text
    assert result.plot().get_yticklabels()[0].get_text() == "law (not trusted)"
    for call in (fit.conf_int, partial(result.test, "law = own"), partial(result.test, "law, own")):
        with pytest.warns(tc.TwoclustWarning, match="No interval is valid for 'law'"):
            call()
    assert np.isnan(result.test("law = 0, own = 0").pvalue)
    assert result.test("own = 0").pvalue == fit.pvalues["own"] < 1e-6
    assert_allclose(fit.conf_int(joint=True).loc["own"], fit.conf_int().loc["own"])


def test_a_table_gives_it_no_stars(one_treated):
    cells = mt.ETable([one_treated, tc.sandwich(one_treated)], coef_fmt="b* \n (se)").df
    assert ["*" in cell for cell in cells.loc["coef", "law"]] == [False, True]
    assert "***" in cells.loc["coef", "own"].iloc[0] and "Not trusted" in cells.loc["stats"].index


def test_period_dummies_and_several_weak_regressors_are_not_trusted(df):
    dummies = tc.infer(tc.ols("y ~ x + C(year)", df.query("year < 1986"), cluster=IDS))
    assert set(dummies.params.index) - set(dummies.untrusted) == {"x"}
    assert len(dummies.notes) == 1 and "leave 'year' out of cluster=" in dummies.notes[0]
    weak = tc.iv("y ~ [x + quick ~ own + noise]", df, cluster=IDS)
    assert list(tc.infer(weak).untrusted) == ["x", "quick"]
    assert not any("anderson_rubin" in text for text in weak.notes)


# Tests and bands


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_tests_agree_with_intervals_and_bands(fit, level):
    result = tc.infer(fit)
    band = result.conf_int(level, joint=True)
    for name, (lower, upper) in result.conf_int(level).iterrows():
        assert_allclose([result.test({name: end}).pvalue for end in (lower, upper)], 1 - level)
        assert band.lower[name] < lower < upper < band.upper[name]
        on_the_edge = fit.params.to_dict() | {name: band.upper[name]}
        assert_allclose(result.test(on_the_edge).pvalue, 1 - level)


def test_a_combination_takes_the_fewest_runs_of_its_coefficients(fit):
    result = tc.infer(fit)
    by_hand = tc.analytic(tc.time_blocks(fit, blocks=runs_of(result, "x")))
    assert_allclose(result.test("x + own = 1"), by_hand.test("x + own = 1"))
    assert np.linalg.eigvalsh(result.cov).min() > 0


def test_more_restrictions_than_clusters_can_be_tested(df):
    result = tc.infer(tc.mean(["x", "y", "quick", "own"], df, cluster=df.firm % 4))
    with pytest.warns(tc.TwoclustWarning, match="Bonferroni"):
        joint = result.test("x, y, quick, own")
    assert joint.restrictions == 4 and joint.pvalue == min(1, 4 * result.pvalues.min())


# The fit's own members


def test_the_fit_passes_on_the_result_and_computes_it_once(df):
    fit = tc.ols("y ~ x + own", df.assign(x=df.x.where(df.firm > 0)), cluster=IDS)
    result = tc.infer(fit)
    assert fit.summary(0.9, coefficients="x") == result.summary(0.9, coefficients="x")
    assert fit.se.equals(result.se) and fit.pvalues.equals(result.pvalues)
    assert fit.conf_int(0.9, joint=True).equals(result.conf_int(0.9, joint=True))
    assert fit.to_frame(critical=True).equals(result.to_frame(critical=True))
    assert mt.ETable([fit, fit]).df.equals(mt.ETable([result, result]).df)
    assert fit._inferred is fit._inferred and "Dropped 40" in fit.summary()
    for thing in (fit, result):
        assert pickle.loads(pickle.dumps(thing)).to_frame().equals(result.to_frame())


@pytest.mark.parametrize("model", cases.MODELS)
def test_every_model_has_a_summary(model):
    table = cases.MODELS[model](cases.panel(), cluster=cases.IDS).to_frame()
    assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()


def test_a_dask_fit_has_the_same_summary(df, fit):
    summed = tc.ols("y ~ x + quick + own", dd.from_pandas(df, npartitions=3), cluster=IDS)
    assert_allclose(summed.to_frame(), fit.to_frame(), rtol=1e-7)


def test_size_with_lasting_shocks():
    "Within three Monte Carlo errors of 7.5%, where single periods reject over twice as often."

    def sample(rng):
        return tc.ols("y ~ x | firm", panel(rng, N=20, T=25, rho=0.75), cluster=IDS)

    design, samples = tc.designs.Design("lasting", sample), 400
    ours, periods = tc.study(
        design, [tc.infer, tc.analytic], samples=samples, seed=0
    ).false_rejection
    assert ours < 0.075 + 3 * (0.075 * 0.925 / samples) ** 0.5 < 0.15 < periods
