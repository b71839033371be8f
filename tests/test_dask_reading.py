"""A Dask DataFrame gives what the same table gives in memory: numbers, notes and errors."""

import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import twoclust as tc
from twoclust.core.inputs import NotApplicable, TooLarge

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
pytestmark = pytest.mark.filterwarnings("ignore::twoclust.TwoclustWarning")

TWO_WAY = {"cluster": ["firm", "year"]}
CUT = 0.5


@pytest.fixture(autouse=True)
def keep_objects():
    with dask.config.set({"dataframe.convert-string": False}):
        yield


def table(n=400):
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"firm": np.sort(rng.integers(0, 14, n)), "year": rng.integers(0, 9, n)})
    df["x"] = rng.normal(size=14)[df.firm] + rng.normal(size=n)
    df["z"], df["w"], df["shop"] = rng.normal(size=n), rng.gamma(2, size=n), rng.integers(0, 5, n)
    df["region"] = np.array(list("dcba"))[np.arange(n) * 4 // n]
    df["y"] = df.x + rng.normal(size=9)[df.year] + rng.normal(size=14)[df.firm] + rng.normal(size=n)
    return df


DF = table()
ROW = np.arange(len(DF))


def fit(model, data, **options):
    if "~" not in model:
        return tc.mean(model.split(","), data, **options)
    return tc.ols(model, data, **options)


def split(df):
    "Six partitions: one is empty, and two have two rows, as many as there are cluster columns."
    edges = [0, 2, 2, 100, 102, 290, len(df)]
    pieces = [df.iloc[a:b] for a, b in zip(edges, edges[1:], strict=False)]
    return dd.from_map(lambda i: pieces[i], range(6), meta=df.iloc[:0])


def changed(**columns):
    return DF.assign(**columns)


MESSY = changed(
    y=DF.y.mask(ROW < 100),  # all of three partitions, and all of one region
    x=DF.x.mask(ROW % 17 == 3).mask(ROW == 5, np.inf),  # the infinite value is in a dropped row
    w=DF.w.mask(ROW % 50 == 49, 0).mask(ROW == 399),
    firm=DF.firm.astype("Int64").mask(ROW == 350),
    region=DF.region.mask(ROW == 200),
)
CASES = {
    "mean": ("y", DF, TWO_WAY),
    "weighted means": ("y,x", MESSY, TWO_WAY | {"weights": "w"}),
    "large mean": ("y", changed(y=DF.y + 1e9), TWO_WAY),
    "plain": ("y ~ x + z", DF, TWO_WAY),
    "messy": ("y ~ x + z", MESSY, TWO_WAY | {"weights": "w"}),
    "messy formula": ("y ~ I(x*z) + log(z + 1) + region", MESSY, TWO_WAY | {"weights": "w"}),
    "interactions": ("exp(z) ~ x:C(shop) + I(x > CUT)", DF, TWO_WAY),
    "base level": ("y > 0 ~ x + C(region, contr.treatment('b'))", DF, TWO_WAY),
    "categorical": (
        "y ~ x + region",
        changed(
            region=pd.Categorical(DF.region, list("zbdca")),
            year=pd.Categorical(DF.year, range(20, -1, -1), ordered=True),
        ),
        TWO_WAY,
    ),
    "no intercept": ("y ~ x + z - 1", DF, TWO_WAY),
    "only an intercept": ("y ~ 1", DF, TWO_WAY),
    "collinear": ("y ~ x + twice + one + z", changed(twice=2 * DF.x + 1, one=7.1), TWO_WAY),
    "scales": ("y ~ x + z - 1", changed(x=DF.x * 1e8, z=DF.z / 1e8), TWO_WAY),
    "large means": ("y ~ x + z", changed(x=DF.x + 1e9, y=DF.y + 1e9), TWO_WAY),
    "spaces": ("`net pay` ~ `âge`", changed(**{"net pay": DF.y, "âge": DF.x}), TWO_WAY),
    "text ids": ("y ~ x", changed(firm=np.array([*"abcdefghijklm", "A "])[DF.firm]), TWO_WAY),
    "dates": ("y ~ x", changed(year=pd.to_datetime(DF.year, unit="D")), TWO_WAY),
    "huge ids": ("y ~ x", changed(firm=DF.firm + 2**62), TWO_WAY),
    "index": ("y ~ x", DF.set_index("firm"), TWO_WAY),
    "fixest's spelling": (
        "y - z ~ I(x^2) + i(year, x, ref=[0, 3])",
        DF,
        {"cluster": "firm + shop^region"},
    ),
    "computed categories": ("y ~ C(z > 0):x + C(shop // 2) + I(shop %in% c(1, 3))", MESSY, TWO_WAY),
    "booleans and bytes": (
        "y ~ I(early & (x > 0)) + I(age**2) + I(x.fillna(0))",
        MESSY.assign(early=DF.year < 4, age=np.int8(ROW % 100)),
        TWO_WAY,
    ),
    "dotted name": ("y ~ log(total.assets)", changed(**{"total.assets": DF.w}), TWO_WAY),
    "twin levels": ("y ~ region", changed(region=DF.region.mask(ROW % 40 == 7, "A ")), TWO_WAY),
    "some levels are numbers": ("y ~ region", changed(region=DF.region.replace("d", "1")), TWO_WAY),
    "float32": (
        "y ~ a + b + c",
        changed(a=np.float32(25 + DF.x), b=np.float32(16 + DF.z), c=np.float32(9 + DF.x - DF.z)),
        TWO_WAY,
    ),
    "frequencies": (
        "y ~ x + region",
        MESSY.assign(f=ROW % 4),
        TWO_WAY | {"weights": "w", "frequency": "f"},
    ),
    "mean with frequencies": ("y", changed(f=ROW % 4), TWO_WAY | {"frequency": "f"}),
    "wide": ("y ~ x*C(shop) + z*region", DF, TWO_WAY),
    "dyads over time": ("y ~ x", DF, {"nodes": "firm + year", "cluster": "shop"}),
    "one way": ("y ~ x", DF, {"cluster": "firm"}),
    "three ways": ("y ~ x", DF, {"cluster": ["firm", "year", "shop"]}),
    "intersection": ("y ~ x", DF, {"cluster": [("firm", "shop"), "year"]}),
    "nested, few": ("y ~ x", changed(state=DF.firm % 3), {"cluster": ["firm", "state", "year"]}),
    "one cluster's dummy": ("y ~ C(shop) - 1", DF, {"cluster": "shop"}),
    "dyads": ("y ~ x", DF, {"nodes": ["firm", "year"], "order": range(13, -1, -1)}),
}


def same(ours, theirs, tolerance=1e-7):
    "Equal to within `tolerance` of a standard error, and the rounding of the estimates."
    assert (ours.notes, ours.nobs, ours.dropped) == (theirs.notes, theirs.nobs, theirs.dropped)
    assert ours.clusters == theirs.clusters and ours.params.index.equals(theirs.params.index)
    np.testing.assert_allclose(ours.se, theirs.se, rtol=tolerance)
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-9)
    gaps = (ours.conf_int() - theirs.conf_int()).abs().max(axis=1).fillna(0)
    assert (gaps <= tolerance * theirs.se.fillna(0) + 1e-15 * theirs.params.abs()).all()


@pytest.mark.parametrize("model, df, options", CASES.values(), ids=CASES)
def test_same_numbers_and_notes(model, df, options):
    before = df.copy()
    with warnings.catch_warnings(record=True, action="always") as caught:
        ours = pickle.loads(pickle.dumps(fit(model, split(df), **options)))
    theirs = fit(model, df, **options)
    assert tuple(str(warning.message) for warning in caught) == theirs.notes
    pd.testing.assert_frame_equal(df, before)
    assert ours.facts.indicators == theirs.facts.indicators
    assert ours.facts.r2 == pytest.approx(theirs.facts.r2, abs=1e-7)
    for adjust in ("min", "each"):
        same(*(tc.sandwich(one, adjust=adjust, repair=False) for one in (ours, theirs)))
    same(*(tc.bootstrap(one, draws=99, seed=1) for one in (ours, theirs)))


DRAWS = {"draws": 99, "seed": 1}
EXACT = [
    ("sandwich", {"adjust": "none"}),
    ("jackknife", {}),
    ("analytic", {}),
    ("hac", {}),
    ("mel", {}),
    ("mel", {"modified": False}),
    ("bootstrap", DRAWS | {"variant": "select", "leverage": False}),
    ("pigeonhole", DRAWS),
    ("multiplier", DRAWS),
]
INSIDE_CELLS = [
    ("bootstrap", {"pattern": "fixed"}),
    ("size_weights", {"dimension": 0}),
]


@pytest.mark.parametrize("case", ["mean", "messy"])
def test_every_method_agrees_or_refuses(case):
    model, df, options = CASES[case]
    ours, theirs = (fit(model, data, **options) for data in (split(df), df))
    for name, options in EXACT:
        same(*(getattr(tc, name)(one, **options) for one in (ours, theirs)))
    for name, options in INSIDE_CELLS:
        getattr(tc, name)(theirs, **options)
        with pytest.raises(NotApplicable, match="only sums by cell"):
            getattr(tc, name)(ours, **options)
    with pytest.warns(tc.TwoclustWarning, match="count each cell as one row"):
        diagnosis = tc.diagnose(ours)
    pd.testing.assert_frame_equal(diagnosis.shares, tc.diagnose(theirs).shares)


ERRORS = {
    "infinite": ("y ~ x", changed(x=DF.x.mask(ROW % 90 == 0, np.inf)), TWO_WAY),
    "log of zero": ("y ~ log(w) + region", changed(w=DF.w.mask(ROW % 100 == 0, 0)), TWO_WAY),
    "negative weights": ("y", changed(w=DF.w - 0.3), TWO_WAY | {"weights": "w"}),
    "nothing left": ("y ~ x", changed(y=DF.y.mask(ROW < 150), x=DF.x.mask(ROW > 99)), TWO_WAY),
    "no rows": ("y", DF.iloc[:0], TWO_WAY),
    "constant": ("y", changed(y=0.1), TWO_WAY),
    "constant outcome": ("y ~ x", changed(y=0.1), TWO_WAY),
    "perfect fit": ("y ~ x", changed(y=2 * DF.x + 1), TWO_WAY),
    "no regressor": ("y ~ x - 1", changed(x=0.0), TWO_WAY),
    "text numbers": ("y ~ x", changed(x=np.array(["1,5", "2,5"])[ROW % 2]), TWO_WAY),
    "text outcome": ("region ~ x", DF.assign(region="north"), TWO_WAY),
    "one cluster": ("y ~ x", changed(year=1), TWO_WAY),
    "misspelt id": ("y ~ x", DF, {"cluster": ["frim", "year"]}),
    "misspelt regressor": ("y ~ regoin", DF, TWO_WAY),
    "misspelt weights": ("y", DF, TWO_WAY | {"weights": "ww"}),
    "no ids": ("y ~ x", DF, {}),
    "overflow": ("y ~ x", changed(x=DF.x * 1e200), TWO_WAY),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("model, df, options", ERRORS.values(), ids=ERRORS)
def test_same_errors(model, df, options):
    with pytest.raises(ValueError) as theirs:
        fit(model, df, **options)
    with pytest.raises(ValueError) as ours:
        fit(model, split(df), **options)
    assert str(ours.value) == str(theirs.value)


@pytest.mark.parametrize(
    "model, options, message",
    [
        ("y ~ x | shop + firm[year]", TWO_WAY, "Varying slopes"),
        ("y ~ lag(x, unit=firm, time=year)", TWO_WAY, "may depend on other rows"),
        ("y ~ scale(x)", TWO_WAY, "may depend on other rows"),
        ("y.diff() ~ x", TWO_WAY, "may depend on other rows"),
        ("y ~ x", {"cluster": DF.firm}, "must be column names"),
        ("y", TWO_WAY | {"weights": np.ones(len(DF))}, "must be column names"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(model, split(DF), **options)


def test_too_many_levels():
    data = dd.from_pandas(table(3000), npartitions=4)
    with pytest.raises(ValueError, match="more than 1,000 levels"):
        fit("y ~ C(z)", data, **TWO_WAY)


def test_many_dummies_need_room_only_for_the_clusters():
    df = table(6000).assign(level=np.arange(6000) % 100, firm=np.arange(6000) // 60)
    fits = [fit("y ~ C(level)", one, **TWO_WAY) for one in (dd.from_pandas(df, npartitions=4), df)]
    same(*(tc.analytic(one) for one in fits))


def test_sums_by_cluster_that_cannot_fit_are_refused(monkeypatch):
    df = table(6000).assign(level=np.arange(6000) % 100, firm=np.arange(6000) // 2)
    wide = fit("y ~ C(level)", dd.from_pandas(df, npartitions=4), **TWO_WAY)
    monkeypatch.setenv("TWOCLUST_MAX_GIB", "0.5")
    with pytest.raises(TooLarge, match="sums by cluster.*Absorb"):
        tc.sandwich(wide)


def test_the_callers_own_function_is_not_taken_for_a_built_in_one():
    def log(x):
        return np.log(x / x.sum())

    with pytest.raises(ValueError, match="may depend on other rows"):
        tc.ols("y ~ log(w)", split(DF), **TWO_WAY)


def test_parquet_with_other_categories_in_each_file(tmp_path):
    for part in range(4):
        piece = DF.iloc[100 * part : 100 * (part + 1)].astype({"firm": str})
        piece.astype({"region": "category", "firm": "category"}).to_parquet(tmp_path / f"{part}.pq")
    with dask.config.set({"dataframe.convert-string": True}):
        data = dd.read_parquet(tmp_path)
        fits = [fit("y ~ x + region", one, **TWO_WAY) for one in (data, data.compute())]
    same(*(tc.bootstrap(one, draws=99, seed=1) for one in fits))


def test_dask_is_optional():
    code = "import sys, twoclust; sys.exit('dask' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
