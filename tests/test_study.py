"""tc.study on other processes, and its refusals."""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import twoclust as tc
from twoclust.simulation import checkpoint, runner

DESIGNS = [tc.designs.array("weak", 8, 6), tc.designs.array("product", 8, 6)]
METHODS = {"sandwich": tc.sandwich, "bootstrap": partial(tc.bootstrap, draws=39)}
TOP_LEVEL_LAMBDAS = [lambda fit: (0, 1)]
OPTIONS = {"samples": 110, "seed": 5, "alternatives": [-2, 2]}


@pytest.fixture(scope="module")
def serial():
    return tc.study(DESIGNS, METHODS, **OPTIONS)


def test_dask_gives_the_serial_numbers_also_when_a_worker_is_lost(serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    marker, each = tmp_path / "died", tc.study(DESIGNS, METHODS, **OPTIONS, summarise=False)
    fatal = each.query("sample == 70").estimate.iloc[0]

    def dies_once(fit):
        if fit.params["mean"] == fatal and not marker.exists():
            marker.write_text(str(os.getpid()))
            os._exit(1)  # in the middle of a block, with no farewell to the scheduler
        return tc.sandwich(fit)

    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # where its health page listens
        local_directory=tmp_path,
    )
    with cluster, distributed.Client(cluster) as client:
        pids = set(client.run(os.getpid).values())
        assert len(pids) == 2 and os.getpid() not in pids
        table = tc.study(DESIGNS, METHODS, **OPTIONS, executor=client.get_executor())
        pd.testing.assert_frame_equal(table, serial, check_exact=True)

        table = tc.study(DESIGNS, METHODS | {"sandwich": dies_once}, **OPTIONS, executor=client)
        assert int(marker.read_text()) in pids
        pd.testing.assert_frame_equal(table, serial, check_exact=True)


def test_a_process_pool_resumes_a_serial_checkpoint(serial, tmp_path):
    path = tmp_path / "study.jsonl"
    tc.study(DESIGNS, METHODS, **OPTIONS, checkpoint=path)
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(lines[:3]) + lines[3][:100])
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        options = OPTIONS | {"seed": None}  # the file knows its seed
        table = tc.study(DESIGNS, METHODS, **options, checkpoint=path, executor=pool)
        for method in (lambda fit: (0, 1), TOP_LEVEL_LAMBDAS[0]):
            with pytest.raises(Exception, match="cannot send lambdas"):
                tc.study(DESIGNS[0], method, samples=2, executor=pool)
    pd.testing.assert_frame_equal(table, serial, check_exact=True)
    assert sorted(path.read_bytes().splitlines(keepends=True)) == sorted(lines)


def test_a_cell_does_not_depend_on_the_rest_of_the_study(serial):
    alone = tc.study(DESIGNS[1], {"bootstrap": METHODS["bootstrap"]}, **OPTIONS)
    pd.testing.assert_series_equal(alone.iloc[0], serial.iloc[-1], check_names=False)
    assert serial.undefined.iloc[2] > 0  # the sandwich in the product design


@pytest.mark.parametrize(
    "change, message",
    [
        ({"seed": 2}, "'seed'"),
        ({"samples": 4}, "'samples'"),
        ({"level": 0.9}, "'level'"),
        ({"designs": {DESIGNS[0].name: DESIGNS[1]}}, "'designs'"),
        ({"methods": partial(tc.sandwich, adjust="each")}, "'methods'"),
    ],
)
def test_a_checkpoint_refuses_another_study(change, message, tmp_path):
    path = tmp_path / "study.jsonl"
    first = {"designs": DESIGNS[0], "methods": tc.sandwich, "samples": 3, "seed": 1}
    tc.study(**first, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"differs in {message}"):
        tc.study(**first | change, checkpoint=path)
    assert path.read_bytes() == before


def test_a_checkpoint_refuses_a_method_that_cannot_be_repeated(tmp_path):
    def unseeded(fit):
        return 0, np.random.default_rng().random()

    run = partial(tc.study, DESIGNS[0], unseeded, samples=2, checkpoint=tmp_path / "study.jsonl")
    run()
    with pytest.raises(ValueError, match="takes no `seed`"):
        run()


def test_samples_that_cannot_be_drawn_are_counted():
    with pytest.warns(tc.TwoclustWarning, match="in the design: .* constant"):
        row = tc.study(tc.designs.array("binary", 4, 4), tc.sandwich, samples=40, seed=0).iloc[0]
    assert 0 < row.failed == 40 - row.samples < 40


def test_a_method_that_always_fails_has_no_rates():
    design = tc.designs.Design("two", lambda rng: {k: rng.normal(size=(5, 5)) for k in "ab"})
    with pytest.warns(tc.TwoclustWarning, match="`coefficient` is None"):
        row = tc.study(design, tc.sandwich, samples=3, alternatives=2).iloc[0]
    assert row.failed == 3 and np.isnan([row.rejection, row.coverage, row.power_2]).all()


@pytest.mark.parametrize(
    "change, message",
    [
        ({"designs": np.zeros}, "must come from tc.designs"),
        ({"designs": []}, "is empty"),
        ({"methods": "sandwich"}, "function of a fit"),
        ({"methods": [tc.sandwich, partial(tc.sandwich, adjust="each")]}, "Pass a dict"),
        ({"methods": partial(tc.bootstrap, seed=1)}, "fixed seed"),
        ({"alternatives": ["two"]}, "finite numbers"),
        ({"samples": 10**9}, "past the limit"),
        ({"level": 95}, "between 0 and 1"),
        ({"executor": 4}, "must be a concurrent.futures executor"),
        ({"sample": 10}, "Did you mean 'samples'"),
    ],
)
def test_bad_options(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tc.study(**{"designs": DESIGNS, "methods": METHODS} | change)


def shift(Y):
    return Y + 5


def scale(Y):
    return Y * 5


@dataclass
class Rarely:
    "A design whose rare branch calls `change`. The first sample does not take that branch."

    change: object

    def __call__(self, rng):
        Y = rng.normal(size=(6, 5))
        return self.change(Y) if rng.random() < 0.1 else Y


def through(holder, read):
    return Rarely(lambda Y: Y + read(holder))


HELPER = shift
CHANGES = {
    "operator": (Rarely(lambda Y: Y + 5), Rarely(lambda Y: Y * 5)),
    "helper": (Rarely(shift), Rarely(scale)),
    "dict": [through({"a": {"b": v}}, lambda d: d["a"]["b"]) for v in (1, 2)],
    "list": [through([0, v], sum) for v in (1, 2)],
    "array": [through(np.r_[np.zeros(2000), v, np.zeros(2000)], np.sum) for v in (1, 2)],
    "frame": [through(pd.DataFrame({"v": [v]}), lambda d: d.v[0]) for v in (1, 2)],
    "attribute": [through(SimpleNamespace(v=v), attrgetter("v")) for v in (1, 2)],
    "hidden state": [through(memoryview(bytes([v])), sum) for v in (1, 2)],
}


def saved(path, sample, method=tc.sandwich, **options):
    design = tc.designs.Design("mine", sample)
    return tc.study(design, {"m": method}, **{"samples": 60, "seed": 1} | options, checkpoint=path)


@pytest.mark.parametrize("change", CHANGES)
def test_a_checkpoint_sees_a_change_in_a_rare_branch(change, tmp_path):
    old, new = CHANGES[change]
    assert saved(None, old, samples=1).equals(saved(None, new, samples=1))
    first = saved(tmp_path / "c", old)
    with pytest.raises(ValueError, match="differs in 'designs'"):
        saved(tmp_path / "c", new)
    assert saved(tmp_path / "c", old).equals(first)


def test_a_checkpoint_sees_a_changed_global_and_a_changed_method(tmp_path, monkeypatch):
    def capped(most):
        return lambda fit: (-1, min(fit.params.iloc[0] + 1, most["upper"]))

    design = Rarely(lambda Y: HELPER(Y))
    saved(tmp_path / "c", design, capped({"upper": 3}))
    with pytest.raises(ValueError, match="differs in 'methods'"):
        saved(tmp_path / "c", design, capped({"upper": 4}))
    monkeypatch.setitem(globals(), "HELPER", scale)
    with pytest.raises(ValueError, match="differs in 'designs'"):
        saved(tmp_path / "c", design, capped({"upper": 3}))


def one_sample(path, method):
    "A study of 300 samples. `method` is also given the estimate of a late, ordinary one."
    run = partial(saved, sample=Rarely(shift), samples=300)
    late = run(None, summarise=False).estimate[200:].sort_values().iloc[50]
    return run(path, method=partial(method, late))


def one_more(value):
    return value + 1


def one_less(value):
    return value - 1


def calling(helper):
    return lambda late, fit: (-9, [helper(e) if e == late else e for e in fit.params][0])


@pytest.mark.parametrize(
    "old, new",
    [
        (
            lambda late, fit: (-9, fit.params.iloc[0] + (fit.params.iloc[0] == late)),
            lambda late, fit: (-9, fit.params.iloc[0] - (fit.params.iloc[0] == late)),
        ),
        (calling(one_more), calling(one_less)),
    ],
    ids=["operator", "helper"],
)
def test_a_checkpoint_sees_code_that_changes_one_ordinary_sample(old, new, tmp_path):
    first = one_sample(tmp_path / "c", old)
    with pytest.raises(ValueError, match="differs in 'methods'"):
        one_sample(tmp_path / "c", new)
    assert one_sample(tmp_path / "c", old).equals(first)


@pytest.mark.filterwarnings("ignore:1 runs raised")
@pytest.mark.parametrize("odd", [None, (np.nan, np.nan), (-np.inf, np.inf), (-1, 50)])
def test_a_checkpoint_sees_a_setting_that_mends_one_odd_sample(odd, tmp_path):
    settings = {"fallback": odd}

    def method(late, fit):
        return settings["fallback"] if fit.params.iloc[0] == late else (-1, 1)

    one_sample(tmp_path / "c", method)
    settings["fallback"] = (-1, 1)
    with pytest.raises(ValueError, match="differs in 'methods'"):
        one_sample(tmp_path / "c", method)


def test_a_finished_checkpoint_spares_most_samples(tmp_path):
    calls = []

    def method(fit):
        calls.append(1)
        return tc.sandwich(fit)

    first = saved(tmp_path / "c", Rarely(shift), method, samples=500)
    calls.clear()
    assert saved(tmp_path / "c", Rarely(shift), method, samples=500).equals(first)
    assert len(calls) <= checkpoint.REPLAYED + 13  # ten extremes and three oddities


def test_other_code_with_the_same_numbers_keeps_the_checkpoint(tmp_path):
    first = saved(tmp_path / "c", Rarely(shift))
    assert saved(tmp_path / "c", Rarely(lambda table: 5 + table)).equals(first)


def test_blocks_added_by_other_code_are_not_trusted(tmp_path):
    "Two methods agree on the first block, so the second may continue the first one's file."
    path, design = tmp_path / "c", Rarely(shift)
    late = saved(None, design, summarise=False).estimate.iloc[-1]
    old, new = (
        lambda fit, top=top: (0, top if fit.params.iloc[0] == late else 1) for top in (1, 2)
    )
    saved(path, design, old)
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:2]))
    saved(path, design, new)
    with pytest.raises(ValueError, match="differs in 'methods'"):
        saved(path, design, old)


def test_a_later_release_returns_a_finished_file_and_does_not_mix(tmp_path, monkeypatch):
    path, design = tmp_path / "c", Rarely(shift)
    first = saved(path, design)
    record = runner._record
    monkeypatch.setattr(checkpoint, "release", lambda: "a later one")
    monkeypatch.setattr(runner, "_record", lambda *given: np.add(record(*given), [0, 0, 0, 1, 0]))
    with pytest.warns(tc.TwoclustWarning, match="as stored. This release would compute 'm' diff"):
        assert saved(path, design).equals(first)
    with pytest.raises(ValueError, match="differs in 'designs'"):
        saved(path, Rarely(scale))
    with pytest.raises(ValueError, match="differs in 'methods'"):
        saved(path, design, partial(tc.sandwich, adjust="each"))
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:2]))
    with pytest.raises(ValueError, match="is unfinished, .* cannot be mixed"):
        saved(path, design)


def test_a_run_leaves_alone_a_file_that_was_begun_anew(tmp_path):
    path, calls, design = tmp_path / "c", [], Rarely(shift)

    def method(fit):
        calls.append(1)
        if len(calls) == 55:
            path.unlink()
            saved(path, design, seed=2)
        return tc.sandwich(fit)

    with pytest.warns(tc.TwoclustWarning, match="written to by another run"):
        assert saved(path, design, method).equals(saved(None, design))
    assert saved(path, design, seed=2).equals(saved(None, design, seed=2))


def test_a_study_leaves_the_warning_filters_alone():
    before, seen = list(warnings.filters), []

    def method(fit):
        seen.append(list(warnings.filters) == before)
        return tc.sandwich(fit)

    assert tc.study(DESIGNS[1], method, samples=30, seed=0).noted.item() > 0 and all(seen)


def test_missing_intervals_are_counted_apart():
    limits = iter([(np.nan, np.nan), (1, 2), (-3, -1.5), (-np.inf, np.inf), (-0.5, 1)])
    design = tc.designs.Design("five", Rarely(shift))
    row = tc.study(design, lambda fit: next(limits), samples=5, alternatives=2, seed=0).iloc[0]
    assert (row.false_rejection, row.no_interval, row.rejection) == (0.4, 0.2, 0.6)
    assert (row.true_rejection_2, row.power_2, row.unbounded) == (0.4, 0.6, 0.2)


def test_matched_power_of_an_oracle():
    design, options = tc.designs.array("rows", 6, 5), {"samples": 200, "seed": 0, "level": 0.9}
    errors = tc.study(design, lambda fit: (0, 1), summarise=False, **options).estimate
    reach = errors.abs().quantile(0.9)
    far = np.mean(errors.abs() > 2 * reach)  # these exclude both false values, the others one
    row = tc.study(design, lambda f: f.params.iloc[0] + np.array([-reach, reach]), **options).iloc[
        0
    ]
    assert (row.false_rejection, row.matched_power) == (0.1, pytest.approx(0.5 + far / 2))
