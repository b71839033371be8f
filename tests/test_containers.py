"""Every container gives the answer that the same data give in pandas, and labels are respected."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import sparse

import twoclust as tc
from twoclust.core.inputs import NotApplicable

pytestmark = pytest.mark.filterwarnings("ignore::twoclust.TwoclustWarning")


def same_fit(ours, right):
    assert (ours.nobs, ours.dropped, ours.notes) == (right.nobs, right.dropped, right.notes)
    pd.testing.assert_series_equal(ours.params, right.params, rtol=1e-10)
    np.testing.assert_allclose(ours.influence, right.influence, atol=1e-12)
    np.testing.assert_array_equal(ours.layout.codes, right.layout.codes)


def random_table(rng, n=150):
    "A panel whose columns have randomly chosen types, and gaps."

    def coefficient_positions(*options):
        return options[rng.integers(len(options))]

    firm, t = np.divmod(rng.permutation(180)[:n], 12)
    zone = coefficient_positions(None, "UTC", "Europe/London", "America/New_York")
    days = pd.date_range(coefficient_positions("2021-03-08", "2021-03-22"), periods=12, tz=zone)
    level, order = rng.integers(0, 3, n), list(rng.permutation(["low", "mid", "high", "unused"]))
    columns = {
        "firm": coefficient_positions(
            pd.array(2**60 + firm, "Int64"),
            pd.array(firm, "UInt8"),
            firm / 2,
            np.array([f"firm {j}" for j in firm], object),
        ),
        "time": coefficient_positions(days[t], days[t].as_unit("ms"), pd.array(t, "Int16")),
        "x": rng.normal(size=n).astype(coefficient_positions(np.float64, np.float32)),
        "count": pd.array(rng.integers(0, 120, n), coefficient_positions("Int8", "UInt8", "Int64")),
        "flag": pd.array(rng.random(n) < 0.5, "boolean"),
        "group": coefficient_positions(
            pd.Categorical(np.array(["low", "mid", "high"])[level], order, ordered=True),
            np.array(["low", "mid", "high"], object)[level],
        ),
        "y": rng.normal(size=n),
        "w": rng.uniform(1, 2, n),
    }
    df = pd.DataFrame(columns)
    return df.mask(rng.random(df.shape) < 0.03 * rng.integers(0, 2, len(columns)))


def to_arrow(df):
    "In two chunks, with half of the gaps in float columns stored as NaN and half as null."
    table = pa.Table.from_pandas(df, preserve_index=False).replace_schema_metadata()
    for name in df.select_dtypes("floating"):
        null = df[name].isna().to_numpy() & (np.arange(len(df)) % 2 == 0)
        column = pa.array(df[name].to_numpy(), mask=null)
        table = table.set_column(table.column_names.index(name), name, column)
    return pa.concat_tables([table[:70], table[70:]])


def to_polars(df):
    table = pl.from_arrow(to_arrow(df))
    if isinstance(df.group.dtype, pd.CategoricalDtype):
        table = table.cast({"group": pl.String}).cast({"group": pl.Enum(df.group.cat.categories)})
    return table


def masked(column):
    if column.dtype.kind not in "biuf":
        return column
    stored = getattr(column.dtype, "numpy_dtype", column.dtype)
    return np.ma.array(column.to_numpy(stored, na_value=1), mask=column.isna())


CONTAINERS = {
    "arrow": to_arrow,
    "arrow batch": lambda df: to_arrow(df).combine_chunks().to_batches()[0],
    "arrow-backed pandas": lambda df: to_arrow(df).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": to_polars,
    "dict of polars": lambda df: to_polars(df).to_dict(),
    "dict of arrow": lambda df: dict(zip(df, to_arrow(df).columns, strict=True)),
    "dict of masked arrays": lambda df: {name: masked(df[name]) for name in df},
    "dict of shuffled series": lambda df: {name: df[name].sample(frac=1) for name in df},
    "objects": lambda df: df.astype(dict.fromkeys(["firm", "count", "flag", "y"], object)),
    "nullable floats": lambda df: df.astype({"y": "Float64", "w": "Float64"}),
    "sparse columns": lambda df: df.astype({"y": pd.SparseDtype(float, np.nan)}),
    "repeated index": lambda df: df.set_axis(np.arange(len(df)) % 7),
    "ids in the index": lambda df: df.set_index("time"),
}
FORMULAS = [
    "y ~ x + group + I(count**2 / 1000) + flag",
    "y ~ I(flag & (x > 0)) + i(group, x, ref='mid') + lag(count, unit=firm, time=time) | firm",
]


@pytest.mark.parametrize("seed", range(5))
def test_random_tables_give_one_answer(seed):
    df = random_table(np.random.default_rng(seed))
    options = {"cluster": "firm + time", "weights": "w"}
    right = [tc.ols(formula, df, **options) for formula in FORMULAS]
    for name, convert in CONTAINERS.items():
        for formula, expected in zip(FORMULAS, right, strict=True):
            try:
                fit = tc.ols(formula, convert(df), **options)
                same_fit(fit, expected)
                assert fit.layout.labels[1].tolist() == expected.layout.labels[1].tolist()
            except Exception as error:
                raise AssertionError(f"{name}: {formula}") from error


DF = random_table(np.random.default_rng(1))


@pytest.mark.parametrize("convert", [to_arrow, to_polars, CONTAINERS["dict of masked arrays"]])
def test_columns_passed_as_values(convert):
    table = convert(DF)
    ours = tc.mean(table["y"], cluster=[table["firm"], table["time"]], weights=table["w"])
    right = tc.mean("y", DF, cluster=["firm", "time"], weights="w")
    np.testing.assert_allclose(ours.influence, right.influence)
    np.testing.assert_array_equal(ours.layout.codes, right.layout.codes)


def test_ids_passed_as_a_table():
    right = tc.mean("y", DF, cluster=["firm", "time"])
    for ids in (to_polars(DF)["firm", "time"], to_arrow(DF).select(["firm", "time"])):
        same_fit(tc.mean("y", DF, cluster=ids), right)


def test_unused_columns_of_odd_types():
    n, right = len(DF), tc.mean("y", DF, cluster="firm")
    odd = {"list": [1], "struct": {"a": 1}, "bytes": b"\xff", "none": None}
    odd |= {"money": decimal.Decimal("1.5"), "clock": datetime.time(1)}
    polars = to_polars(DF).with_columns(
        *(pl.Series(name, [value] * n) for name, value in odd.items()),
        wide=pl.lit(1).cast(pl.Int128),
        thing=pl.Series([object()] * n, dtype=pl.Object),
    )
    arrow = to_arrow(DF).append_column("zone", pa.array([0] * n, pa.timestamp("s", "No/Where")))
    for name, value in odd.items():
        arrow = arrow.append_column(name, pa.array([value] * n))
    for table in (polars, arrow):
        same_fit(tc.mean("y", table, cluster="firm"), right)
    with pytest.raises(ValueError, match="Cannot read 'zone'"):
        tc.mean("y", arrow, cluster="zone")


def test_arrow_dictionaries_are_categories():
    codes = np.arange(len(DF)) % 4
    levels = pa.DictionaryArray.from_arrays(codes, pa.array([30, 10, None, 20]))
    df = DF.assign(h=pd.Categorical(np.array([30, 10, None, 20])[codes], [30, 10, 20]))
    ours = tc.ols("y ~ h", to_arrow(DF).append_column("h", levels), cluster="firm")
    same_fit(ours, tc.ols("y ~ h", df, cluster="firm"))


def test_series_beside_bare_arrays_must_share_an_index():
    columns = {"y": DF.y, "w": DF.w[::-1], "firm": DF.firm.to_numpy()}
    with pytest.raises(ValueError, match="different indexes"):
        tc.mean("y", columns, cluster="firm", weights="w")
    with pytest.raises(ValueError, match="another index"):
        tc.mean("y", DF, cluster="firm", weights=xr.DataArray(DF.w[::-1]))


rng = np.random.default_rng(0)
AXES = pd.Index(list("qwertyu"), name="firm"), pd.Index(range(2000, 2007), name="year")
Y, Z, W = (pd.DataFrame(v, *AXES) for v in rng.uniform(1, 2, (3, 7, 7)))
REARRANGED = {
    "rows": lambda frame: frame.sort_index(),
    "both": lambda frame: frame.iloc[::-1, ::-1],
    "transposed": lambda frame: frame.T,
    "xarray": lambda frame: xr.DataArray(frame.sort_index()).T,
}


@pytest.mark.parametrize("change", REARRANGED.values(), ids=REARRANGED)
def test_labelled_arrays_are_matched_by_label(change):
    right = tc.mean({"y": Y.to_numpy(), "z": Z.to_numpy()}, weights=W.to_numpy())
    for y in (Y, xr.DataArray(Y)):
        ours = tc.mean({"y": y, "z": change(Z)}, weights=change(W))
        same_fit(ours, right)
        assert ours.layout.clusters == {"firm": 7, "year": 7}
    same_fit(tc.quantile(Y, weights=change(W)), tc.quantile(Y.to_numpy(), weights=W.to_numpy()))
    same_fit(tc.mean([Y, change(Z)]), tc.mean(np.stack([Y, Z])))


def test_other_labelled_arrays():
    both = xr.Dataset({"y": Y, "z": xr.DataArray(Z).T})
    same_fit(tc.mean(both), tc.mean({"y": Y, "z": Z}))
    same_fit(
        tc.mean(["y", "z"], both, cluster="firm + year"),
        tc.mean(["y", "z"], both.to_dataframe(), cluster="firm + year"),
    )
    y, w = Y[2000], W[2000]
    assert tc.mean(y, weights=w[::-1]).params.item() == pytest.approx(np.average(y, weights=w))
    assert "count as independent" in tc.mean(Y.stack()).notes[0]
    links = Y.set_axis(Y.index, axis=1)
    same_fit(tc.mean(links.iloc[:, ::-1], polyadic=True), tc.mean(links, polyadic=True))


@pytest.mark.parametrize(
    "y, weights, message",
    [
        (Y, W.rename(index=str.upper), "has the labels"),
        (Y, pd.DataFrame(W.to_numpy()), "has the labels"),
        (Y, W.rename_axis(index=None).T, "has the labels"),
        ({"y": Y, "z": Z[::-1]}, W.to_numpy(), "different orders"),
        (Y, W[1:], "shape"),
    ],
)
def test_labels_that_do_not_match_are_refused(y, weights, message):
    with pytest.raises(ValueError, match=message):
        tc.mean(y, weights=weights)


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"])
def test_every_sparse_format(layout, kind):
    counts = np.random.default_rng(0).poisson(1, (9, 9)).astype(np.int8)
    matrix = getattr(sparse, f"{layout}_{kind}")(counts)
    for options in ({}, {"polyadic": True}):
        same_fit(tc.mean(matrix, **options), tc.mean(counts, **options))
    same_fit(
        tc.mean(Y.to_numpy()[:7, :7], weights=type(matrix)(counts[:7, :7])),
        tc.mean(Y.to_numpy(), weights=counts[:7, :7]),
    )


def test_arrays_with_gaps():
    gappy = Y.mask(Z > 1.8).rename(columns=str)
    hidden = np.ma.array(Y.to_numpy(), mask=Z > 1.8)
    tables = pl.from_pandas(gappy), pa.Table.from_pandas(gappy, preserve_index=False)
    for array in (hidden, list(hidden), hidden.astype(object), gappy.astype("Float64"), *tables):
        same_fit(tc.mean(array), tc.mean(gappy.to_numpy()))


def test_a_huge_sparse_matrix_is_never_dense():
    matrix = sparse.random_array((30_000, 20_000), density=1e-4, rng=0)
    fit = tc.mean(matrix)
    assert fit.params.item() == pytest.approx(matrix.mean()) and fit.nobs == 6e8
    assert tc.analytic(fit).se.item() == pytest.approx((matrix**2).sum() ** 0.5 / 6e8, rel=0.02)
    for method in (tc.sandwich, tc.jackknife, tc.pigeonhole, tc.mel):
        with pytest.raises(NotApplicable):
            method(fit)


@pytest.mark.parametrize("method", ["bootstrap", "sandwich", "analytic", "wild", "compare", "mel"])
def test_a_peers_model_is_pointed_to_from_model(method):
    import pyfixest as pf
    import statsmodels.formula.api as smf

    df = pd.DataFrame({"y": Y[2000], "x": Z[2000]})
    for model in (smf.ols("y ~ x", df).fit(), pf.feols("y ~ x", df)):
        with pytest.raises(TypeError, match="tc.from_model"):
            getattr(tc, method)(model)
