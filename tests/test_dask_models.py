"""Every model on a Dask DataFrame has the numbers that it has in memory, by every route."""

import gc
import os
import pickle
import signal
import tracemalloc
import warnings
from functools import cache
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

import twoclust as tc
from twoclust.core import inputs
from twoclust.core.inputs import NotApplicable, TooLarge
from twoclust.models.dask import blocks, cells, effects, sample

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::twoclust.TwoclustWarning")

TWO_WAY = {"cluster": ["firm", "year"]}


def panel(n=900, firms=16, years=12, seed=0):
    "Rows fall in cells at random, so that most cells have several and span partitions."
    rng = np.random.default_rng(seed)
    firm, year = rng.integers(0, firms, n), rng.integers(0, years, n)
    shocks = rng.normal(size=(2, firms))[:, firm] + rng.normal(size=(2, years)).cumsum(1)[:, year]
    df = pd.DataFrame({"firm": [f"firm {f}" for f in firm], "year": 2001 + year})
    df["shop"], df["kind"] = rng.integers(0, 7, n), np.array([*"abc"])[rng.integers(0, 3, n)]
    df["z"], df["z2"], df["noise"], df["v"], error = rng.normal(size=(5, n))
    df["w"], df["f"] = rng.gamma(3, size=n), rng.integers(1, 4, n)
    df["x"] = 0.3 * shocks[0] + df.z + 0.5 * df.z2 + 0.5 * error
    df["y"] = df.x - df.v + 0.5 * shocks[1] + error + rng.normal(size=n)
    df["count"], df["yes"] = rng.poisson(np.exp(df.y / 4)), df.y > rng.logistic(size=n) * 3
    df["x"], df["firm"] = df.x.mask(df.index % 41 == 0), df.firm.mask(df.index == 7)
    df["kind"] = df.kind.mask(df.index < 30)
    return df


def workers_and_firms():
    rng = np.random.default_rng(1)
    moves = (rng.random((150, 5)) < 0.15).cumsum(axis=1)
    firm = (rng.integers(0, 14, 150)[:, None] + moves) % 14
    df = pd.DataFrame({"worker": np.repeat(np.arange(150), 5), "firm": firm.ravel()})
    return df.assign(x=rng.normal(size=750), y=rng.normal(size=750) + df.firm)


DF = panel()
LONELY = DF.assign(shop=np.r_[7, 8, 8, DF.shop[3:]], year=np.r_[1999, 1999, DF.year[2:]], x=DF.z)
ONE_EACH = DF.dropna().drop_duplicates(["firm", "year"]).sort_values(["year", "firm"])
ISLANDS = DF.assign(a=DF.shop + 7 * (DF.year % 2), b=DF.f + 3 * (DF.year % 2))
NO_SALES = DF.assign(count=DF["count"] * (DF.shop > 0))
# Shops 0 and 1 alone sell in 2001, and nothing in other years: no one level is all zero.
APART = DF[(DF.shop < 2) | (DF.year > 2001)]
APART = APART.assign(count=APART["count"] * ((APART.shop > 1) | (APART.year == 2001)))
POISSON, LOGIT = {"family": "poisson"} | TWO_WAY, {"family": "logit"} | TWO_WAY
NETWORK = DF.assign(a=np.arange(900) % 13, b=np.arange(900) % 17 % 13)
PAIRS = {"nodes": ["a", "b"], "cluster": "year"}
CASES = {
    "means": (tc.mean, ["y", "x"], DF, TWO_WAY | {"weights": "w"}),
    "no effects": (tc.ols, "y ~ x + kind", DF, TWO_WAY | {"frequency": "f"}),
    "one effect": (tc.ols, "y ~ x + v | shop", DF, TWO_WAY | {"weights": "w"}),
    "two effects": (tc.ols, "y ~ x + v | firm + year", DF, TWO_WAY | {"weights": "w"}),
    "a row a cell": (tc.ols, "y ~ x + v | firm + year", ONE_EACH, TWO_WAY),
    "three effects": (tc.ols, "y ~ x | shop + year^kind + f", DF, {"cluster": "firm"}),
    "time alone": (tc.ols, "y ~ x | firm", DF, {"cluster": "year"}),
    "two islands": (tc.ols, "y ~ x | a + b", ISLANDS, {"cluster": "firm"}),
    "singletons": (tc.ols, "y ~ x | shop + year", LONELY, TWO_WAY),
    "absorbed regressor": (tc.ols, "y ~ x + year + v | year + firm", DF, TWO_WAY),
    "large effects": (tc.ols, "I(y + 1e4*shop) ~ I(x - 1e4*year) | shop + year", DF, TWO_WAY),
    "one treated": (tc.ols, "y ~ x + I((firm == 'firm 3')*(year > 2006)) | firm", DF, TWO_WAY),
    "tiny clusters": (tc.ols, "y ~ x | shop + f", DF[:120], {"cluster": [("firm", "year")]}),
    "thin links": (tc.ols, "y ~ x | worker + firm", workers_and_firms(), {"cluster": "firm"}),
    "three ways": (tc.ols, "y ~ x | firm", DF, {"cluster": ["firm", "shop", "year"]}),
    "network": (tc.ols, "y ~ x | a + year", NETWORK, PAIRS),
    "iv": (tc.iv, "y ~ v + kind + [x ~ z + z2]", DF, TWO_WAY | {"weights": "w"}),
    "iv, no intercept": (tc.iv, "y ~ v - 1 + [x ~ z + kind]", DF, TWO_WAY),
    "iv, effects": (tc.iv, "y ~ v | firm + year | x ~ z", DF, TWO_WAY),
    "iv, weak": (tc.iv, "y ~ v | firm | x ~ noise", DF, TWO_WAY),
    "iv, two": (tc.iv, "y ~ 1 | shop | x + I(x*v) ~ z + z2 + z:v", DF, TWO_WAY),
    "logit": (tc.glm, "yes ~ x + v", DF, LOGIT | {"weights": "w"}),
    "probit": (tc.glm, "yes ~ x | shop", DF, LOGIT | {"family": "probit"}),
    "gamma": (tc.glm, "w ~ x + kind", DF, TWO_WAY | {"family": "gamma"}),
    "gaussian": (tc.glm, "y ~ x | firm", DF, TWO_WAY | {"family": "gaussian", "offset": "v"}),
    "poisson": (tc.glm, "count ~ x | firm + year", DF, POISSON | {"offset": "log(w)"}),
    "all zero": (tc.glm, "count ~ x | shop", NO_SALES, POISSON | {"frequency": "f"}),
    "separated": (tc.glm, "count ~ x | shop + year", APART, POISSON),
    "gravity": (tc.glm, "count ~ x | a + b", NETWORK, {"family": "poisson"} | PAIRS),
}


def split(df, count=4):
    "Partitions of unlike sizes, of which one is empty."
    edges = [0, 30, 30, *np.linspace(30, len(df), count - 1).astype(int)[1:]]
    pieces = [df.iloc[a:b] for a, b in zip(edges, edges[1:], strict=False)]
    return dd.from_map(lambda i: pieces[i], range(count), meta=df.iloc[:0])


def fitted(case, data=None):
    model, formula, df, options = CASES[case]
    return model(formula, df if data is None else data, **options)


def results(fit):
    found = [tc.infer(fit), tc.analytic(fit), tc.sandwich(fit), tc.sandwich(fit, adjust="each")]
    if "year" in fit.layout.names:
        found += [tc.hac(fit, lags=2), tc.hac(fit, variant="fixed-b")]
        found += [tc.sandwich(tc.time_blocks(fit, blocks=4))]
    return found


@cache
def in_memory(case):
    fit = fitted(case)
    return fit, results(fit)


def same_result(ours, theirs):
    assert (ours.notes, ours.method, ours.nobs) == (theirs.notes, theirs.method, theirs.nobs)
    assert (ours.clusters, ours.dropped) == (theirs.clusters, theirs.dropped)
    lines = [line for line in ours.summary().splitlines() if not line.startswith("Reduced to")]
    assert lines == theirs.summary().splitlines()
    scale = np.sqrt(np.abs(np.diag(theirs.cov)))
    np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-8)
    np.testing.assert_allclose(ours.se, theirs.se, rtol=1e-8)
    units = np.outer(scale, scale)
    np.testing.assert_allclose(ours.cov / units, theirs.cov / units, atol=1e-8)
    # The ends of an Anderson–Rubin set are themselves found to 1e-7.
    tolerance = 1e-6 if "Anderson" in theirs.method else 1e-8
    limits = [each.conf_int().sub(theirs.params, axis=0) for each in (ours, theirs)]
    np.testing.assert_allclose(*limits, rtol=tolerance)


def same_fit(fit, case):
    theirs, expected = in_memory(case)
    assert (fit.rank, fit.notes, fit.facts.absorbed) == (
        theirs.rank,
        theirs.notes,
        theirs.facts.absorbed,
    )
    for name in ("r2", "r2_within", "pseudo_r2", "first_stage_f"):
        value = getattr(theirs.facts, name)
        assert getattr(fit.facts, name) == (value and pytest.approx(value, rel=1e-8))
    for ours, one in zip(results(fit), expected, strict=True):
        same_result(ours, one)


def as_if_large(patch):
    "Take the routes of a table whose cells and links are too many for the driver."
    patch.setattr(cells, "PILE_NUMBERS", 600)
    patch.setattr(cells, "CELLS_PER_GROUP", 0)
    patch.setattr(effects, "LINKS_PER_LEVEL", 0)
    patch.setattr(effects, "SPARE_LINKS", 0)
    patch.setattr(sample, "SLICE_ROWS", 0)


@pytest.mark.parametrize("large", [False, True], ids=["small", "as if large"])
@pytest.mark.parametrize("case", CASES)
def test_same_as_in_memory(case, large, monkeypatch):
    if large:
        as_if_large(monkeypatch)
    if large and case == "three effects":
        # With many links, three terms get a bound on their rank, as large data do in memory.
        monkeypatch.setattr("twoclust.models.solvers.effects.MAX_FACTORED_COLUMNS", 0)
        in_memory.cache_clear()
    same_fit(fitted(case, split(CASES[case][2])), case)
    in_memory.cache_clear()


@pytest.mark.parametrize("order", [["firm"], ["year"], ["shop"]])
@pytest.mark.parametrize("count", [1, 7])
def test_the_partitioning_changes_nothing(order, count, monkeypatch):
    monkeypatch.setattr(cells, "PILE_NUMBERS", 600)
    monkeypatch.setattr(cells, "CELLS_PER_GROUP", 0)
    data = dd.from_pandas(DF.sort_values(order, ignore_index=True), npartitions=count)
    same_fit(fitted("two effects", data), "two effects")


STREAMED = ["means", "no effects", "two effects", "iv, effects", "iv, weak", "logit", "one treated"]


@pytest.mark.parametrize("case", STREAMED)
def test_the_four_methods_fetch_no_cells(case, monkeypatch):
    monkeypatch.setattr(
        cells.CellList, "require_room", lambda *_: pytest.fail("Cells were fetched.")
    )
    fit = fitted(case, split(DF))
    for result in results(fit):
        result.summary()
    tc.infer(tc.transform(fit, lambda b: np.exp(b.iloc[0])))


DRAWS = {"draws": 39, "seed": 1}
WITH_CELLS = {
    "bootstrap": DRAWS,
    "jackknife": {},
    "mel": {},
    "pigeonhole": DRAWS,
    "multiplier": DRAWS,
}


@pytest.mark.parametrize("case", ["one effect", "iv", "logit"])
@pytest.mark.parametrize("method", WITH_CELLS)
def test_other_methods_fetch_the_cells(method, case):
    fits = fitted(case, split(DF)), fitted(case)
    ours, theirs = (getattr(tc, method)(fit, **WITH_CELLS[method]) for fit in fits)
    np.testing.assert_allclose(ours.se, theirs.se, rtol=1e-7)
    np.testing.assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-6)


def test_the_influence_values_are_an_array_of_cells():
    ours, theirs = fitted("two effects", split(DF)), fitted("two effects")
    expected = theirs.source.totals((0, 1))
    assert ours.influence.shape == expected.shape and len(ours.layout.codes[0]) == len(expected)
    np.testing.assert_allclose(ours.influence.T @ ours.influence, expected.T @ expected)
    np.testing.assert_allclose((2 * ours.influence).max(axis=0), 2 * expected.max(axis=0))
    by_firm = np.bincount(ours.layout.codes[0], ours.influence[:, 0])
    np.testing.assert_allclose(by_firm, theirs.source.totals((0,))[:, 0])


def test_first_stages_and_functions_of_the_estimates():
    ours, theirs = fitted("iv, effects", split(DF)), fitted("iv, effects")
    for make in (
        lambda fit: fit.first_stages["x"],
        lambda fit: fit.reduced_form,
        lambda fit: tc.transform(fit, lambda b: b["x"] / b["v"]),
    ):
        same_result(tc.analytic(make(ours)), tc.analytic(make(theirs)))
        assert make(ours).facts.r2 == pytest.approx(make(theirs).facts.r2)


@pytest.fixture
def passes(monkeypatch):
    "A list that gets an entry for each pass."
    made, original = [], blocks.BlockTable._start
    monkeypatch.setattr(blocks.BlockTable, "_start", lambda *a: made.append(1) or original(*a))
    return made


@pytest.mark.parametrize("method", [*WITH_CELLS, "decompose"])
def test_cells_that_do_not_fit_are_refused_at_once(method, passes, monkeypatch):
    df = panel(20_000, firms=200, years=200)
    fit = tc.ols("y ~ x | firm + year", split(df), **TWO_WAY)
    monkeypatch.setenv("TWOCLUST_MAX_GIB", "0.001")
    passes.clear()
    with pytest.raises(TooLarge, match=r"Fetching the [\d,]+ cells.*tc\.infer"):
        getattr(tc, method)(fit, **WITH_CELLS.get(method, {}))
    assert not passes


ERRORS = {
    "not identified": (tc.iv, "y ~ v | firm | x ~ v", {}),
    "listed twice": (tc.iv, "y ~ x + [x ~ z]", {}),
    "perfect iv": (tc.iv, "I(2*x) ~ v + [x ~ z]", {}),
    "perfect with effects": (tc.ols, "I(x + shop) ~ x | shop", {}),
    "all absorbed": (tc.ols, "y ~ shop | shop", {}),
    "all alone": (tc.ols, "y ~ x | z", {}),
    "misspelt effect": (tc.ols, "y ~ x | frim", {}),
    "constant outcome": (tc.glm, "I(0*y) ~ x", {"family": "poisson"}),
    "separation": (tc.glm, "yes ~ x + I(yes*(shop == 1))", {"family": "logit"}),
}


@pytest.mark.parametrize("model, formula, options", ERRORS.values(), ids=ERRORS)
def test_same_errors(model, formula, options):
    with pytest.raises(ValueError) as theirs:
        model(formula, DF, **options, **TWO_WAY)
    with pytest.raises(ValueError) as ours:
        model(formula, split(DF), **options, **TWO_WAY)
    assert str(ours.value) == str(theirs.value)


def test_refusals():
    with pytest.raises(ValueError, match="Separation: .*shop == 0.* Drop that regressor"):
        tc.glm("count ~ x + I(shop == 0)", split(NO_SALES), **POISSON)
    with pytest.raises(ValueError, match="zero or positive"):
        tc.glm("y ~ x", split(DF), **POISSON)
    with pytest.raises(TypeError, match="must be column names"):
        tc.glm("count ~ x", split(DF), offset=DF.v, **POISSON)
    with pytest.raises(ValueError, match="no regressor"):
        tc.ols("y ~ 1 | firm", split(DF), **TWO_WAY)
    with pytest.raises(NotApplicable, match="rows held in memory"):
        tc.wild(fitted("two effects", split(DF)))


# Real schedulers. No block comes to the driver, and the cells are dealt into piles.


@pytest.fixture
def away(monkeypatch):
    monkeypatch.setattr(blocks, "AT_HOME", 0)
    monkeypatch.setattr(cells, "PILE_NUMBERS", 1500)
    monkeypatch.setattr(cells, "CELLS_PER_GROUP", 0)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    "DF as Parquet, with an empty file, and a file in which no row has a category."
    path = tmp_path_factory.mktemp("panel")
    for number, piece in enumerate([DF[:30], DF[:0], DF[30:500], DF[500:]]):
        piece.to_parquet(path / f"{number}.parquet")
    return path


def parquet(folder):
    return dd.read_parquet(folder).astype({"kind": "category"})


def start_cluster(directory):
    return distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        local_directory=directory,
        silence_logs=50,
    )


@pytest.mark.parametrize("case", ["means", "no effects", "a row a cell", "iv, effects", "logit"])
def test_on_the_default_scheduler(case, folder, away):
    data = split(ONE_EACH) if case == "a row a cell" else parquet(folder)
    same_fit(fitted(case, data), case)


@pytest.mark.parametrize(
    "prepare", [lambda d: d.categorize(["kind", "firm"]), lambda d: d.categorize()]
)
def test_categorize(prepare, folder):
    data = prepare(dd.read_parquet(folder))
    ours, theirs = (fitted("no effects", each) for each in (data, data.compute()))
    same_result(tc.infer(ours), tc.infer(theirs))


def kill_a_worker(client):
    address, process = min(client.run(os.getpid).items())
    os.kill(process, getattr(signal, "SIGKILL", signal.SIGTERM))
    return address


def test_on_a_cluster_that_loses_a_worker_and_closes(folder, away, tmp_path, monkeypatch):
    with start_cluster(tmp_path) as cluster, distributed.Client(cluster) as client:
        for case in ("means", "iv", "logit"):
            same_fit(fitted(case, parquet(folder)), case)

        as_if_large(monkeypatch)
        started, killed, original = [], [], blocks.BlockTable._start

        def start(table, *arguments):
            started.append(table)
            if len(started) == 12:  # while the effects are being absorbed
                killed.append(kill_a_worker(client))
            return original(table, *arguments)

        monkeypatch.setattr(blocks.BlockTable, "_start", start)
        fit = fitted("two effects", parquet(folder))
        client.wait_for_workers(2)
        assert killed and killed[0] not in client.nthreads()
        assert all(isinstance(part, distributed.Future) for part in started[-1].parts)
        same_result(tc.hac(fit, lags=2), in_memory("two effects")[1][4])
        assert list(tmp_path.glob("*/worker-*/twoclust-*"))  # in the folders that Dask clears
    same_result(tc.sandwich(fit), in_memory("two effects")[1][2])  # the table is read again


def test_a_pickle_reads_the_table_again_and_sees_a_change(away, tmp_path):
    DF.to_parquet(tmp_path / "all.parquet")
    stored = pickle.dumps(fitted("one effect", dd.read_parquet(tmp_path)))
    same_result(tc.sandwich(pickle.loads(stored)), in_memory("one effect")[1][2])
    for column in ("y", "year"):
        swapped = DF[column].mask(DF.index == 100, DF[column].max())
        DF.assign(**{column: swapped}).to_parquet(tmp_path / "all.parquet")
        with pytest.raises(ValueError, match="changed between two readings"):
            tc.sandwich(pickle.loads(stored))


def test_a_long_fit_shows_progress(away, monkeypatch):
    shown = []
    bar = Mock(n=0, update=lambda count: shown.append((bar.desc, bar.total, bar.n + count)))
    monkeypatch.setattr(inputs, "tqdm", lambda **options: bar)
    fitted("two effects", split(DF))
    assert ("Reading the table", 4, 4) in shown and ("A pass over the table", 4, 4) in shown


def test_the_files_go_with_the_fit(away, tmp_path):
    with dask.config.set(temporary_directory=str(tmp_path)):
        fit = fitted("two effects", split(DF))
        tc.sandwich(fit)
    gc.collect()
    assert len(list(tmp_path.iterdir())) == 4  # one for each partition
    del fit
    gc.collect()
    assert not list(tmp_path.iterdir())


def days_of_trading(part, firms=1000, days=50):
    rng = np.random.default_rng(part)
    firm, day = np.tile(np.arange(firms), days), np.repeat(np.arange(days) + part * days, firms)
    x, y = rng.normal(size=(2, len(firm)))
    return pd.DataFrame({"firm": firm, "day": day, "x": x, "y": y})


def test_memory_does_not_grow_with_the_rows(monkeypatch):
    monkeypatch.setattr(blocks, "AT_HOME", 0)
    monkeypatch.setattr(cells, "PILE_NUMBERS", 2**17)
    monkeypatch.setattr(effects, "SPARE_LINKS", 0)
    peaks = []
    for parts in (2, 4, 16):  # the first run imports and compiles
        data = dd.from_map(days_of_trading, range(parts))
        tracemalloc.start()
        with dask.config.set(scheduler="synchronous"), warnings.catch_warnings(action="ignore"):
            fit = tc.ols("y ~ x | firm + day", data, cluster=["firm", "day"])
            tc.infer(fit), tc.sandwich(fit), tc.hac(fit)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # Keeping four bytes for each of the 600,000 further rows would fail.
    assert peaks[2] - peaks[1] < 4 * 600_000
