"""The limits on memory and time, and the progress bar, with a made-up system and clock."""

import ctypes
import itertools
import os
import sys
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import twoclust as tc
from twoclust.core import inputs
from twoclust.core.draws import streams
from twoclust.core.inputs import Job, TooLarge, progress, require_room, require_time, stepwise

pytestmark = pytest.mark.filterwarnings("ignore::twoclust.TwoclustWarning")
GIB, IDS = 2**30, ["i", "t"]


@cache
def panel():
    rng, (i, t) = np.random.default_rng(0), np.indices((30, 14)).reshape(2, -1)
    df = pd.DataFrame(rng.normal(size=(len(i), 5)), columns=list("yxzab")).assign(i=i, t=t)
    return df.assign(d=rng.integers(2, size=len(i)))


def line(formula="y ~ x + a + b"):
    return tc.ols(formula, panel(), cluster=IDS)


def weak():
    return tc.iv("y ~ a | x ~ z", panel(), cluster=IDS)


# Memory


@pytest.mark.parametrize("free, fits, too_large", [(64, 47, 49), (2, 1, 2)])
def test_the_memory_limit_follows_the_machine(free, fits, too_large, monkeypatch):
    monkeypatch.delenv("TWOCLUST_MAX_GIB")
    monkeypatch.setattr(inputs, "free_bytes", lambda: free * GIB)
    require_room(fits * GIB / 8, "It", "")
    with pytest.raises(TooLarge, match=f"limit of {0.75 * free} GiB. Less. .*TWOCLUST_MAX_GIB"):
        require_room(too_large * GIB / 8, "It", "Less.")


def test_the_variable_raises_and_lowers_the_limit(monkeypatch):
    monkeypatch.setattr(inputs, "free_bytes", lambda: GIB)
    for setting in ("100", " inf "):
        monkeypatch.setenv("TWOCLUST_MAX_GIB", setting)
        require_room(99 * GIB / 8, "It", "")
    monkeypatch.setenv("TWOCLUST_MAX_GIB", "1e-6")
    with pytest.raises(TooLarge, match="past the limit of 1e-06 GiB"):
        line()


def test_a_small_job_does_not_ask_the_system(monkeypatch):
    monkeypatch.setenv("TWOCLUST_MAX_GIB", "")  # as if it were not set
    monkeypatch.setattr(inputs, "free_bytes", pytest.fail)
    line()


@pytest.mark.parametrize("variable", ["TWOCLUST_MAX_GIB", "TWOCLUST_MAX_HOURS"])
@pytest.mark.parametrize("value", ["8GB", "0", "-1", "nan", "1,5"])
def test_a_bad_setting_is_named(variable, value, monkeypatch):
    fit = line()
    monkeypatch.setenv(variable, value)
    for call in (line, partial(tc.compare, fit)):  # which must not take it for a method's refusal
        with pytest.raises(ValueError, match=f"^The environment variable {variable}.*'{value}'"):
            call()


V1, V2 = "sys/fs/cgroup/memory/", "sys/fs/cgroup/"
SYSTEMS = {  # files beside those of a 64 GiB machine and a 1 GiB process, and the GiB then free
    "no cap": ({"proc/self/cgroup": "0::/", V2 + "memory.max": "max"}, 64),
    "container": ({"proc/self/cgroup": "0::/", V2 + "memory.max": 4 * GIB}, 3),
    "cap on a parent, with other processes": (
        {
            "proc/self/cgroup": "0::/job/step",
            V2 + "job/step/memory.max": "max",
            V2 + "job/memory.max": 16 * GIB,
            V2 + "job/memory.stat": f"anon {6 * GIB}\nfile {9 * GIB}\nanon_thp 0",
        },
        10,
    ),
    "version 1": (
        {
            "proc/self/cgroup": "5:cpu:/\n4:memory:/job\n0::/",
            V1 + "memory.limit_in_bytes": 2**63 - 4096,
            V1 + "job/memory.limit_in_bytes": 8 * GIB,
            V1 + "job/memory.stat": f"total_rss_huge 0\ntotal_rss {2 * GIB}",
        },
        6,
    ),
    "version 1, with the host's path": (
        {"proc/self/cgroup": "4:memory:/docker/abc", V1 + "memory.limit_in_bytes": 5 * GIB},
        4,
    ),
    "ulimit": ({"proc/self/limits": f"Max address space  {9 * GIB}  unlimited  bytes"}, 7),
}


@pytest.mark.parametrize("files, free", SYSTEMS.values(), ids=SYSTEMS)
def test_free_memory_on_linux(files, free, tmp_path):
    usual = {
        "proc/meminfo": f"MemTotal: 999999999 kB\nMemAvailable: {64 * 2**20} kB",
        "proc/self/status": f"VmSize:\t{2 * 2**20} kB\nVmRSS:\t{2**20} kB",
    }
    for name, text in (usual | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n", encoding="ascii")
    assert inputs._free_on_linux(tmp_path) == free * GIB


def test_free_memory_elsewhere(monkeypatch, tmp_path):
    def windows(status):
        assert (status[0], ctypes.sizeof(status)) == (64, 64)
        status[1], status[2] = 32 * GIB, 20 * GIB
        return 1

    monkeypatch.setattr(inputs, "_free_on_linux", partial(inputs._free_on_linux, tmp_path))
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "darwin")
        pages = {"SC_PHYS_PAGES": 2**21, "SC_PAGE_SIZE": 2**14}
        patch.setattr(os, "sysconf", pages.get, raising=False)
        assert inputs.free_bytes() == 16 * GIB
        patch.delattr(os, "sysconf")
        assert inputs.free_bytes() == 8 * GIB
        patch.setattr(sys, "platform", "win32")
        library = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=windows))
        patch.setattr(ctypes, "windll", library, raising=False)
        assert inputs.free_bytes() == 20 * GIB


# Time and progress


@pytest.fixture
def bars(monkeypatch):
    "The bars that are made, each with the states that it showed."
    made = []

    class Bar:
        def __init__(self, **options):
            self.n, self.shown, self.closed = 0, [], False
            made.append(self)

        def update(self, count):
            self.n += count
            self.shown.append((self.desc, self.n, self.total))

        def close(self):
            self.closed = True

    monkeypatch.setattr(inputs, "tqdm", Bar)
    return made


@pytest.fixture
def clock(monkeypatch):
    "A clock that moves only when a test moves it."
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(inputs, "perf_counter", lambda: clock.now)
    return clock


def spend(clock, seconds, label="Steps"):
    for each in stepwise(seconds, label):
        clock.now += each


def test_short_loops_within_a_long_one_are_refused_early(clock, bars):
    with pytest.raises(TooLarge, match="TWOCLUST_MAX_HOURS"):
        for _ in stepwise(range(10_000), "Outer"):
            spend(clock, [0.1] * 10)
    assert clock.now < 5 and len(bars) == 1 and bars[0].closed


def test_a_slow_first_step_is_taken_for_compiling(clock, bars):
    spend(clock, [30] + [1] * 3000)
    assert bars[0].shown[-1] == ("Steps", 3001, 3001)
    with pytest.raises(TooLarge):
        spend(clock, [300] * 100)
    assert clock.now == 3030 + 300


def test_a_loop_of_unknown_length_stops_when_the_time_is_up(clock):
    with pytest.raises(TooLarge), progress(0, "Steps") as job:
        for _ in range(100):
            clock.now += 100
            job.update()
    assert clock.now == 3700


def test_unlike_steps_share_the_limit_and_separate_ones_do_not(clock):
    with Job(9, "Methods", steps="unlike"):
        require_time(3000, "It", "")
        clock.now += 3000
        require_time(500, "It", "")
        with pytest.raises(TooLarge, match="It, with the rest of the call, would take about 1.1"):
            require_time(1000, "It", "")
        with Job(9, "Samples", steps="separate"):
            require_time(3000, "It", "")
    require_time(3000, "It", "")


def test_an_estimate_is_for_one_step_of_stepwise_and_for_all_of_progress(clock):
    with pytest.raises(TooLarge, match="83.3 hours"):
        for _ in stepwise(range(100), "Steps"):
            require_time(3000, "It", "")
    with progress(100, "Steps"):
        clock.now += 1000
        require_time(3000, "It", "")
        with pytest.raises(TooLarge, match="1.1 hours"):
            require_time(4000, "It", "")


def test_a_loop_that_is_abandoned_leaves_no_clock_running(clock, bars):
    with Job():
        steps = stepwise(range(9), "Steps")
        next(steps)
    clock.now += 10_000
    with Job():
        steps.close()
        assert len(inputs._open.jobs) == 1
        require_time(1, "It", "")
    assert bars[0].closed


def dyads():
    return tc.mean(np.random.default_rng(0).normal(size=(30, 30)), polyadic=True)


def trial(method, **options):
    return partial(method, "y ~ d", panel(), cluster="i", seed=0, **options)


FEW = {"draws": 99, "seed": 0}
LONG_JOBS = {  # each makes what is needed, and returns the call that does the work
    "wild, printed": lambda: tc.wild(line(), **FEW).__repr__,
    "wild, in Jupyter": lambda: tc.wild(line(), **FEW)._repr_html_,
    "wild, p-values": lambda: partial(getattr, tc.wild(line(), **FEW), "pvalues"),
    "wild, band": lambda: partial(tc.wild(line(), **FEW).conf_int, 0.8, joint=True),
    "wild, all signs": lambda: partial(tc.wild(line(), draws=2**14).test, "x = 0"),
    "wild, maketables": lambda: partial(
        getattr, tc.wild(line(), **FEW), "__maketables_coef_table__"
    ),
    "mel": lambda: partial(tc.mel, line()),
    "mel, printed": lambda: tc.mel(line()).summary,
    "mel at the null, printed": lambda: tc.mel(line("y ~ x"), at="null").summary,
    "mel at the null, one test": lambda: partial(tc.mel(line(), at="null").test, "x = 0"),
    "Anderson–Rubin, printed": lambda: tc.anderson_rubin(weak()).summary,
    "Anderson–Rubin by draws": lambda: (
        tc.anderson_rubin(weak(), method="pigeonhole", **FEW).confidence_set
    ),
    "infer, weak instruments": lambda: weak().summary,
    "jackknife": lambda: partial(tc.jackknife, line("y ~ x | i + t")),
    "bootstrap": lambda: partial(tc.bootstrap, line(), **FEW),
    "pigeonhole": lambda: partial(tc.pigeonhole, line(), **FEW),
    "multiplier": lambda: partial(tc.multiplier, line(), linear=True, **FEW),
    "pairs": lambda: partial(tc.pairs_bootstrap, line(), **FEW),
    "block": lambda: partial(tc.block_bootstrap, dyads(), **FEW),
    "band": lambda: partial(tc.cdf_band, "y", panel(), cluster=IDS, **FEW),
    "ccv": lambda: trial(tc.ccv),
    "tscb": lambda: trial(tc.tscb, draws=2500),
    "diagnose": lambda: partial(tc.diagnose, line()),
}


@pytest.fixture
def ticks(monkeypatch):
    "A clock that moves by a second whenever it is read, and small blocks of work."
    ticks = itertools.count()
    monkeypatch.setattr(inputs, "perf_counter", partial(next, ticks))
    monkeypatch.setattr(streams, "MAX_BLOCK_DRAWS", 16)
    monkeypatch.setattr(sys.modules["twoclust.inference.mel"], "UNION_NUMBERS", 500)
    monkeypatch.setenv("TWOCLUST_MAX_HOURS", "inf")
    return ticks


@pytest.mark.parametrize("prepare", LONG_JOBS.values(), ids=LONG_JOBS)
def test_a_long_job_has_one_bar_and_one_limit(prepare, bars, ticks, monkeypatch):
    call, again = prepare(), prepare()
    bars.clear()
    start = next(ticks)
    call()
    whole = next(ticks) - start
    assert len(bars) == 1 and bars[0].closed and any(n for _, n, _ in bars[0].shown)
    monkeypatch.setenv("TWOCLUST_MAX_HOURS", str(0.5 * whole / 3600))
    with pytest.raises(TooLarge, match="TWOCLUST_MAX_HOURS"):
        again()
    assert not inputs._open.jobs and all(bar.closed for bar in bars)


def test_many_coefficients_are_refused_after_a_few(ticks, monkeypatch):
    result, start = tc.wild(line("y ~ x + C(i)"), **FEW), next(ticks)
    result.summary(coefficients="x")
    monkeypatch.setenv("TWOCLUST_MAX_HOURS", str(10 * (next(ticks) - start) / 3600))
    with pytest.raises(TooLarge, match="Name fewer in coefficients="):
        repr(result)
    assert len(result.reference._known) <= 5
    result.summary(coefficients="C(i)[T.29]")


def test_a_comparison_leaves_out_what_the_time_left_cannot_hold(bars, ticks, monkeypatch):
    fit, methods = line(), ["pigeonhole", "multiplier", "sandwich"]
    compare, start = partial(tc.compare, fit, draws=1999, seed=0), next(ticks)
    assert not compare(methods=methods).left_out
    monkeypatch.setenv("TWOCLUST_MAX_HOURS", str(0.75 * (next(ticks) - start) / 3600))
    assert len(bars) == 1 and {label for label, _, _ in bars[0].shown} == {"Methods"}
    assert not compare(methods="multiplier").left_out
    left_out = compare(methods=methods).left_out
    assert list(left_out) == ["multiplier"] and "TWOCLUST_MAX_HOURS" in left_out["multiplier"]


def test_a_study_may_outlast_the_limit(bars, ticks, monkeypatch):
    monkeypatch.setenv("TWOCLUST_MAX_HOURS", str(300 / 3600))
    design, start = tc.designs.array("weak", 8, 8), next(ticks)
    table = tc.study(design, {"drawn": partial(tc.pigeonhole, draws=99)}, samples=40, seed=0)
    assert next(ticks) - start > 600 and not table["failed"].any() and len(bars) == 1
