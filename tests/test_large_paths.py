"""Small data must give the same answer on the paths that otherwise only large data take.

Each threshold is moved in turn, so that a small case crosses it. The test also checks that the case
did then take another path, and that every threshold in the package has a case.
"""

import re
import sys
import threading
from collections import Counter
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from cases import IDS, panel
from scipy import sparse

import twoclust as tc
from twoclust.core.estimator import members
from twoclust.core.layout import Groups
from twoclust.models.leave_out.refits import RefittingEstimator
from twoclust.theory.regimes import leading_shares
from twoclust.theory.time_order import bridge_draws

pytestmark = pytest.mark.filterwarnings("ignore::twoclust.TwoclustWarning")
PACKAGE = Path(tc.__file__).parent
FEW = {"draws": 99, "seed": 1}


def numbers(*results):
    "The intervals and the covariances of some results, as one vector."
    return np.concatenate([np.r_[np.ravel(r.conf_int()), np.ravel(r.cov)] for r in results])


def table(ids, seed=0):
    rng = np.random.default_rng(seed)
    ids = np.asarray(ids)
    shocks = sum(rng.normal(size=(2, column.max() + 1))[:, column] for column in ids.T)
    x, u = shocks + rng.normal(size=shocks.shape)
    df = pd.DataFrame(ids, columns=list("ijt"[: ids.shape[1]]))
    return df.assign(x=x, y=x + u * (1 + np.abs(x)), w=rng.normal(size=len(x)))


def scattered(shape, share):
    return table(np.argwhere(np.random.default_rng(1).random(shape) < share))


def line(formula="y ~ x + z"):
    return tc.ols(formula, panel(), cluster=IDS)


def two_way():
    return tc.ols("y ~ x", scattered((40, 36), 0.08), cluster=["i", "j"])


def three_way():
    return tc.ols("y ~ x", scattered((14, 12, 10), 0.15), cluster=["i", "j", "t"])


def dyads():
    return tc.ols("y ~ x", scattered((30, 30), 0.15).query("i < j"), nodes=["i", "j"])


def jobs():
    "Workers who sometimes change firms, clustered by firm."
    rng, workers = np.random.default_rng(2), np.arange(80).repeat(4)
    firms = (workers // 5 + (rng.random(320) < 0.2)) % 16
    return tc.ols("y ~ x | i + j", table(np.c_[workers, firms]), cluster="j")


def logit():
    return tc.glm("(y > 0.5) ~ x + z", panel(), family="logit", cluster=IDS)


def poisson():
    return tc.glm("y ~ x | firm + year", panel(), family="poisson", cluster=IDS)


def links():
    return sparse.csr_array(np.triu(np.random.default_rng(3).random((25, 25)) < 0.3, 1) * 1.0)


def flows():
    "Directed, valued, and with a diagonal."
    return sparse.random_array((25, 25), density=0.15, rng=3, format="csr")


def from_dask():
    import dask.dataframe as dd

    return tc.ols(
        "y ~ x + z | firm + year",
        dd.from_pandas(pd.concat([panel()] * 3, ignore_index=True), 2),
        cluster=IDS,
    )


def leave_out(model):
    return lambda: numbers(tc.jackknife(model()), tc.mel(model()))


def drawn(model):
    return lambda: numbers(tc.bootstrap(model(), **FEW), tc.analytic(model()))


def reweighted(model):
    return lambda: numbers(tc.pigeonhole(model(), **FEW), tc.multiplier(model(), **FEW))


def wild(formula, **options):
    def run():
        fit = tc.ols(formula, table(np.argwhere(np.ones((9, 40)))), cluster=["i", "j"])
        return numbers(tc.wild(fit, **FEW | options))

    return run


def wild_workers(draws):
    def run():
        rng, workers = np.random.default_rng(2), np.arange(240).repeat(4)
        firms = (workers // 4 + rng.integers(60, size=960) * (rng.random(960) < 0.3)) % 60
        fit = tc.ols("y ~ x | i + j", table(np.c_[workers, firms]), cluster="j")
        return numbers(tc.wild(fit, draws=draws, seed=1))

    return run


def dates():
    df = panel()
    df = df.assign(x=df.x.shift(fill_value=0.5), a=(df.year + 10).map("2020-01-{}".format))
    return numbers(tc.infer(tc.ols("y ~ x", df, cluster=["firm", "a"])))


def three_effects():
    fit = tc.ols("y ~ x | i + j + t", scattered((20, 12, 10), 0.1), cluster="i")
    return numbers(tc.sandwich(fit))


def rank():
    fit = tc.ols(
        "y ~ x | i + j + t",
        scattered((20, 12, 10), 0.1).assign(g=lambda df: df.index // 8),
        cluster="g",
    )
    return np.array([fit.rank])


def subgraphs():
    patterns = ["triangle", [(0, 1), (1, 2), (2, 3), (3, 0)]]
    fits = [tc.subgraph_density(links() + links().T, pattern) for pattern in patterns]
    return numbers(*map(tc.analytic, fits), *map(tc.jackknife, fits))


def experiment():
    df = table(np.arange(8).repeat(30)[:, None])
    return numbers(tc.tscb("y ~ d", df.assign(d=1 * (df.w > 0)), cluster="i", **FEW))


def spectrum():
    fit = tc.mean("y", scattered((30, 24), 0.6), cluster=["i", "j"])
    return np.asarray(tc.decompose(fit).spectrum(3), float).ravel()


def product_shares():
    rng = np.random.default_rng(4)
    cells = np.outer(rng.normal(size=12), rng.normal(size=9)) + rng.normal(size=(12, 9))
    cells += rng.normal(size=(12, 1)) + rng.normal(size=9)
    return leading_shares(cells.ravel(), *np.indices((12, 9)).reshape(2, -1), (12, 9))


def bridges():
    return np.concatenate(list(bridge_draws(0.5, 2, 20, np.random.default_rng(0)))).ravel()


CASES = {
    "leave out, least squares": leave_out(line),
    "leave out, dyads": lambda: numbers(tc.jackknife(dyads())),
    "leave out, three ways": leave_out(three_way),
    "leave out, effects": leave_out(lambda: line("y ~ x | firm + year")),
    "leave out, workers": lambda: numbers(tc.jackknife(jobs())),
    "leave out, logit": lambda: numbers(tc.jackknife(logit())),
    "leave out, Poisson": lambda: numbers(tc.jackknife(poisson())),
    "function": leave_out(lambda: tc.transform(line(), lambda b: b["x"] / b["Intercept"])),
    "draws, two ways": drawn(two_way),
    "draws, dyads": drawn(dyads),
    "draws, two ways uncorrected": lambda: numbers(tc.bootstrap(two_way(), leverage=False, **FEW)),
    "draws, dyads uncorrected": lambda: numbers(tc.bootstrap(dyads(), leverage=False, **FEW)),
    "network": drawn(lambda: tc.mean(links(), polyadic=True)),
    "flows": drawn(lambda: tc.mean(flows(), polyadic=True, diagonal=True)),
    "sparse array": drawn(lambda: tc.mean(flows()[:, :20])),
    "dates": dates,
    "three effects": three_effects,
    "rank": rank,
    "subgraphs": subgraphs,
    "U-statistic": drawn(lambda: tc.ustat(lambda a, b: np.abs(a - b), panel().x[:15].to_numpy())),
    "experiment": experiment,
    "draws, three ways": drawn(three_way),
    "weights, least squares": reweighted(two_way),
    "weights, mean": reweighted(lambda: tc.mean("y", panel(), cluster=IDS)),
    "wild": wild("y ~ x"),
    "wild, all signs": wild("y ~ x", draws=999),
    "wild, effects": wild("y ~ x | i + j"),
    "wild, by draws": wild_workers(99),
    "wild, by columns": wild_workers(999),
    "weights, dummies": lambda: numbers(tc.multiplier(line(f"y ~ x + C({IDS[0]})"), **FEW)),
    "singular values": spectrum,
    "shares of products": product_shares,
    "bridges": bridges,
    "Dask": lambda: numbers(tc.sandwich(from_dask()), tc.analytic(from_dask())),
}

# The thresholds to move, the cases that then cross them, and the largest relative change allowed.
SAME, SINGLE = 1e-7, 1e-4  # for the same sums in another order, and for single precision
LEAVE_OUT = ["leave out, least squares", "leave out, dyads", "leave out, three ways"]
DRAWS = ["draws, two ways", "draws, dyads", "draws, three ways"]
WEIGHTS = ["weights, least squares", "weights, mean"]
WORKERS = ["wild, by draws", "wild, by columns"]
REFITS = ["leave out, logit", "leave out, Poisson"]
EFFECTS = ["leave out, effects", "leave out, workers", "three effects"]
BY_GRAPH = dict(MAX_MATRIX_WORK=0, LEAST_PATIENCE=1, GRAPH_COST_PER_ROW=0, GRAPH_FIXED_COST=0)
BY_FACTOR = BY_GRAPH | {"GRAPH_FIXED_COST": 20_000}
PATHS = [
    ({"BLOCK_NUMBERS": 20}, LEAVE_OUT, SAME),
    ({"MAX_NARROW": 0}, LEAVE_OUT, SAME),
    ({"MAX_NARROW": 0, "BATCH_NUMBERS": 20}, LEAVE_OUT, SAME),
    ({"MAX_REMEMBERED": 0}, LEAVE_OUT[:1], SAME),
    ({"MAX_STORED": 0}, [LEAVE_OUT[0], LEAVE_OUT[2]], SAME),
    ({"UNION_NUMBERS": 50}, [LEAVE_OUT[0], LEAVE_OUT[2]], SAME),
    ({"MAX_ONE_BY_ONE": 0}, ["function"], SAME),
    ({"FALL_NUMBERS": 40}, ["leave out, effects", *REFITS], SAME),
    ({"MAX_LEVEL_ROWS": 0}, ["leave out, workers"], 1e-5),  # refits stop at 1e-6 standard errors
    ({"MAX_THIN_DIAGONAL": 0}, ["leave out, workers"], 1e-5),
    ({"MAX_GROUP_ROWS": 0}, ["leave out, effects"], 1e-5),
    ({"MAX_OTHER_COLUMNS": 0}, ["leave out, effects"], 1e-5),
    ({"MAX_OTHER_NUMBERS": 0}, ["leave out, effects"], 1e-5),
    ({"MAX_MONOMIALS": 0}, REFITS[:1], 1e-5),
    ({"MAX_ALL_MONOMIALS": 0}, REFITS[:1], 1e-5),
    ({"CHEAP_VISITS": 0}, REFITS, 1e-3),  # the two looser tolerances, as documented
    ({"CHEAP_VISITS": 0, "DEAR_VISITS": 0}, REFITS, 1e-2),
    ({"LEAST_VISIT": 1e9}, REFITS, 1e-2),
    ({"MAX_WHOLE": 0}, ["draws, two ways uncorrected", "draws, dyads uncorrected"], SAME),
    ({"SPARSE": 0.5}, ["draws, dyads uncorrected"], SAME),
    ({"MAX_WHOLE": 0, "FULL": 1}, ["network"], SAME),
    ({"MAX_ALL_LISTED": 0}, DRAWS[2:], SAME),
    ({"MAX_ALL_LISTED": 0, "LISTED_PER_FILLED": 0}, DRAWS[2:], SAME),
    ({"DENSE_STEP": np.inf}, DRAWS[2:], SAME),
    ({"DEFERRED_CELLS": 0}, DRAWS[2:], SAME),
    ({"DEFERRED_CELLS": 0, "DEFERRED_RATIO": np.inf, "MAX_ALL_LISTED": 0}, DRAWS[2:], SAME),
    ({"MAX_DENSE_NODES": 0}, ["network", "flows"], SAME),
    ({"MAX_DENSE_NODES": 0, "MAX_WHOLE": 0, "FULL": 1}, ["network", "flows"], SAME),
    ({"MAX_DENSE_CELLS": 0}, ["sparse array"], SAME),
    ({"SLOTS_PER_ROW": 0, "SPARE_SLOTS": 0}, LEAVE_OUT, SAME),
    ({"FIRST_VALUES": 1}, ["dates"], SAME),
    ({"MANY_LABELS": 0, "FIRST_LABELS": 3}, ["dates"], SAME),
    ({"MAX_MATRIX_WORK": 0}, EFFECTS, SAME),
    ({"MAX_MATRIX_WORK": 0, "TABLE_ENTRIES_PER_ROW": 0}, EFFECTS, SAME),
    (BY_GRAPH, EFFECTS[1:], SAME),
    (BY_FACTOR, EFFECTS[1:], SAME),
    (BY_FACTOR | {"MAX_SPARSE_PER_ROW": 0}, EFFECTS[1:], SAME),
    (BY_FACTOR | {"BAND_WORK_PER_VISIT": 1e-9}, EFFECTS[1:], SAME),
    (BY_FACTOR | {"RIDGE": 1, "FACTORED_PATIENCE": 0.1}, EFFECTS[1:], SAME),
    ({"UNWATCHED_SECONDS": 0}, ["three effects"], SAME),
    ({"MAX_FACTORED_COLUMNS": 0}, ["rank"], SAME),  # a bound, which connected data attain
    ({"MAX_FACTORED_ENTRIES": 0}, ["rank"], SAME),
    ({"MIN_LINKED_LEVELS": 1000}, ["leave out, workers"], 1e-5),
    ({"BLOCK_PAIRS": 16}, ["subgraphs"], SAME),
    ({"DENSE_ONE_IN": 0}, ["subgraphs"], SAME),
    ({"DENSE_ONE_IN": 0, "BLOCK_PAIRS": 16}, ["subgraphs"], SAME),
    ({"ROOTS_PER_CHECK": 1}, ["subgraphs"], SAME),
    ({"BATCH_NUMBERS": 8}, ["U-statistic"], SAME),
    ({"BATCH_DRAWS": 7}, ["experiment"], SAME),
    ({"BATCH_ROWS": 1}, ["experiment"], SAME),
    ({"BATCH_CLUSTERS": 1}, ["experiment"], SAME),
    ({"MAX_EXACT_SVD": 0}, ["singular values"], SAME),
    ({"_MAX_EXACT_CELLS": 0}, ["shares of products"], 1e-3),
    ({"_BRIDGE_NUMBERS": 100}, ["bridges"], SAME),
    ({"SINGLE_CELLS": 0}, DRAWS, SINGLE),
    ({"MAX_BLOCK_DRAWS": 7}, [*DRAWS, *WEIGHTS, "wild"], SAME),
    ({"MAX_BLOCK_NUMBERS": 5000}, DRAWS, SAME),
    ({"CACHED_NUMBERS": 0}, DRAWS[:1], SAME),
    ({"MAX_BLOCK_DRAWS": 32, "THREADED_SECONDS": 0}, DRAWS, SAME),
    ({"MAX_CROSS_PRODUCTS": 0}, WEIGHTS[:1], SAME),
    ({"MAX_DENSE_NUMBERS": 0}, WEIGHTS[:1], SAME),
    ({"DENSE_SHARE": 2}, WEIGHTS, SAME),
    ({"MAX_CROSS_PRODUCTS": 0, "MANY_DUMMIES": 2}, ["weights, dummies"], SAME),
    ({"PANEL_COLUMNS": 1}, WEIGHTS, SAME),
    ({"PATTERNS_AT_ONCE": 50}, ["wild, all signs"], SAME),
    ({"MAX_MULTIPLIED": -1000}, ["wild"], SAME),
    ({"MAX_DENSE_SUMS": 0}, ["wild", "wild, effects"], SAME),
    ({"MAX_DENSE_SUMS": 0, "MAX_MULTIPLIED": -1000}, ["wild", "wild, effects"], SAME),
    ({"CHEAP_SEARCH": 0}, ["wild, effects"], SAME),
    ({"MAX_DIRECTIONS": 0}, ["wild, effects"], SAME),
    ({"MAX_DIRECTIONS": 0, "COLUMN_NUMBERS": 800}, ["wild, effects"], SAME),
    ({"MAX_SEARCHED": 0}, ["wild, effects"], SAME),
    ({"MAX_FORM_NUMBERS": 0}, WORKERS[1:], SAME),
    ({"FEW_FLIPPED": 100}, WORKERS, SAME),
    ({"MAX_INVERTED": 0, "COLUMN_NUMBERS": 2000}, WORKERS, SAME),
    ({"MAX_INVERTED": 0, "MAX_GRADIENT_STEPS": 2}, WORKERS[:1], SAME),
    ({"MAX_INVERTED": 0, "MAX_LINKS_PER_ROW": 0}, WORKERS[:1], SAME),
    ({"QR_ROWS": 7}, ["Dask"], SAME),
    ({"AT_HOME": 0}, ["Dask"], SAME),
    ({"CACHED_ROWS": 7}, ["Dask"], SAME),
    ({"SLICE_ROWS": 7}, ["Dask"], SAME),
    ({"PILE_NUMBERS": 300, "CELLS_PER_GROUP": 0}, ["Dask"], SAME),
    ({"LINKS_PER_LEVEL": 0, "SPARE_LINKS": 0}, ["Dask"], SAME),
    ({"WIDE": 0}, ["Dask"], SAME),
]


def traced(case):
    "The numbers of a case, and how often each line of the package ran."
    visits, folder = Counter(), str(PACKAGE)

    def trace(frame, event, argument):
        if not frame.f_code.co_filename.startswith(folder):
            return None
        visits[frame.f_code.co_filename, frame.f_lineno] += 1
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    threading.settrace(trace)
    try:
        return CASES[case](), visits
    finally:
        sys.settrace(before)
        threading.settrace(before)


@cache
def usual(case):
    CASES[case]()  # compile the kernels, and fill the caches
    return traced(case)


def move(monkeypatch, name, value):
    "Set a threshold in every module that holds it."
    modules = [module for key, module in sys.modules.items() if key.startswith("twoclust.")]
    holders = [module for module in modules if name in vars(module)]
    assert holders, f"No module has {name}."
    for module in holders:
        monkeypatch.setattr(module, name, value)


@pytest.mark.parametrize(
    "settings, case, tolerance",
    [
        pytest.param(settings, case, tolerance, id=f"{'+'.join(settings)}: {case}")
        for settings, cases, tolerance in PATHS
        for case in cases
    ],
)
def test_the_large_path_gives_the_same_answer(settings, case, tolerance, monkeypatch):
    expected, usual_visits = usual(case)
    for name, value in settings.items():
        move(monkeypatch, name, value)
    found, visits = traced(case)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=1e-3 * tolerance)
    assert visits != usual_visits or (found != expected).any(), "The threshold was not crossed."


@pytest.mark.parametrize("dear, allowed", [(np.inf, 1e-3), (0, 1e-2)])
def test_refits_go_on_until_the_formula_is_as_near_as_documented(dear, allowed, monkeypatch):
    """The one-step formula errs by more than `allowed` here, so stopping early would show.

    Refits stop when three in a row agree with the formula. That bounds the error of those three,
    and only roughly that of the less influential groups after them; hence the factor of two.
    """
    rng = np.random.default_rng(5)
    df = pd.DataFrame({"g": np.arange(60).repeat(3), "x": rng.normal(size=180)})
    df["y"] = rng.poisson(np.exp(df.x + rng.normal(size=60)[df.g]))
    model = partial(tc.glm, "y ~ x", family="poisson", cluster="g")
    literal = np.array([model(df[df.g != g]).params for g in range(60)])
    for name, value in {"MAX_MONOMIALS": 0, "CHEAP_VISITS": 0, "DEAR_VISITS": dear}.items():
        move(monkeypatch, name, value)
    fit = model(df)
    se = np.linalg.norm(literal - fit.params.to_numpy(), axis=0)
    errors = np.abs(fit.leave_out("g").to_numpy() - literal) / se
    assert 1e-8 < errors.max() < 2 * allowed


@pytest.mark.parametrize(
    "cheap, dear, tolerance", [(np.inf, np.inf, 1e-6), (0, np.inf, 1e-3), (0, 0, 1e-2)]
)
def test_refits_stop_after_three_that_agree(cheap, dear, tolerance, monkeypatch):
    "A made-up formula, whose error halves from each group to the next less influential one."
    formula = np.linspace(2, 1, 40)[:, None]
    errors = 0.1 * 0.5 ** np.arange(40)[:, None]  # in standard errors
    truth = formula + errors * np.linalg.norm(formula)
    estimator = SimpleNamespace(
        products=SimpleNamespace(shape=formula.shape),
        _known={},
        approximate=lambda block: formula[block.starts[:1]],
        refit_totals=lambda factors, line: truth[factors == 0][0],
        shift=lambda totals: SimpleNamespace(shift=totals),
    )
    move(monkeypatch, "CHEAP_VISITS", cheap)
    move(monkeypatch, "DEAR_VISITS", dear)
    groups = Groups("g", (np.arange(40),), np.arange(40)[:, None])
    everyone = members(groups.codes, 40)
    redone = RefittingEstimator._check(estimator, groups, everyone, formula.copy(), np.zeros(40))
    assert len(redone) == np.count_nonzero(errors > tolerance) + 3


# Past these a correction is left out, so the answer moves, and the result must say so.
WITH_A_NOTE = [
    ("MAX_EMPTY", lambda: tc.mel(three_way())),
    ("MAX_SECOND_ORDER", lambda: tc.analytic(two_way())),
    ("MAX_SECOND_ORDER", lambda: tc.analytic(three_way())),
    ("MAX_WHOLE", lambda: tc.analytic(dyads())),
]


@pytest.mark.parametrize("name, run", WITH_A_NOTE)
def test_a_path_that_approximates_says_so(name, run, monkeypatch):
    before = run()
    move(monkeypatch, name, 0)
    after = run()
    added = [each.cause for each in after.notes if each not in before.notes]
    assert tc.notes.ApproximationWarning in added
    assert (after.se != before.se).any()


# The other numbers that have names. None chooses between two ways to the same answer.
LIMITS = """MAX_DIMENSIONS MAX_LEVELS MAX_LISTED MAX_NEWTON MAX_PAIRS MAX_PASSES MAX_RECTIFY
MAX_SETS MAX_STEPS MAX_TERMS MIN_DRAWS SMALL_JOB WATCHED_SECONDS COMPILING_SECONDS"""
COSTS = """CELL_WORK HEAVY_DRAWS HEAVY_WORK LOOP_DRAWS MAX_BLOCK_SECONDS PANELS REFIT_WORK
SINGLE_CLUSTERS SLOPES_COST TERM_WORK"""
IN_TEST_KERNELS = "MAX_PYTHON_NUMBERS PYTHON_SECONDS"
PARTS_OF_A_DEFINITION = """BLOCK MAX_INFORMATION MAX_MANY_FLIPS MAX_REFITTED MAX_REFITTED_ROWS
MAX_REPEATED PRODUCT_PER_FILLED REPLAYED ROUGH SPARE_CELLS TEXTS_READ TIE TOLERANCE VERY_WIDE WEAK_F
_OUTSIDE"""


def test_every_threshold_has_a_case():
    text = "\n".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    named = set(re.findall(r"^([A-Z_]+) = \d", text, re.M))
    moved = {name for settings, _, _ in PATHS for name in settings} | dict(WITH_A_NOTE).keys()
    moved |= set(IN_TEST_KERNELS.split())
    assert named - moved == {*LIMITS.split(), *COSTS.split(), *PARTS_OF_A_DEFINITION.split()}
