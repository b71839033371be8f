"""Every kernel gives the same numbers in Python and compiled, and is compiled only when that pays.

Run as a script, this file prints its numbers and the kernels that it did not reach.
"""

import ast
import json
import os
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import cloudpickle
import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import twoclust as tc
from twoclust.theory import compiling
from twoclust.theory.compiling import Kernel, kernel
from twoclust.theory.sandwich import add_by_cluster

PACKAGE = Path(tc.__file__).parent


def kernels(tree):
    functions = [node for node in tree.body if isinstance(node, ast.FunctionDef)]
    return [f for f in functions if any("kernel" in ast.unparse(d) for d in f.decorator_list)]


def modules():
    return {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}


def table(rng, rows, columns):
    x, z, u = rng.normal(size=(3, len(rows)))
    y = x + u + np.sin(rows) + np.cos(columns)
    return pd.DataFrame({"i": rows, "year": columns, "x": x, "z": x + z, "y": y, "d": 1 * (u > 0)})


def by_gradients():
    "The two solvers that only very large problems take."
    rng, workers = np.random.default_rng(2), np.arange(120).repeat(4)
    firms = (workers // 2 + rng.integers(60, size=480) * (rng.random(480) < 0.5)) % 60
    jobs, formula = table(rng, workers, firms), "y ~ x | i + year"
    with patch.multiple("twoclust.inference.wild", MAX_INVERTED=0, FEW_FLIPPED=0, MAX_SEARCHED=0):
        wild = tc.wild(tc.ols(formula, jobs, cluster="year"), draws=39, seed=0)
        wild.to_frame()
    with (
        patch.multiple("twoclust.models.dask.effects", LINKS_PER_LEVEL=0, SPARE_LINKS=0),
        dask.config.set(scheduler="synchronous"),
    ):
        panel = dd.from_pandas(table(rng, *np.indices((6, 5)).reshape(2, -1)), npartitions=2)
        return {"wild, workers": wild, "Dask": tc.sandwich(tc.ols(formula, panel, cluster="i"))}


def results():
    "Calls of public functions that between them reach every kernel."
    rng, ids, few = np.random.default_rng(0), ["i", "year"], {"draws": 39, "seed": 0}
    panel = table(rng, *np.indices((12, 10)).reshape(2, -1))
    sparse = table(rng, *np.nonzero(rng.random((60, 60)) < 0.04))
    workers = np.arange(60).repeat(4)
    jobs = table(rng, workers, (workers // 5 + (rng.random(240) < 0.15)) % 12)
    trial = table(rng, np.arange(6).repeat(30), np.zeros(180))
    links = np.triu(rng.random((9, 9)) < 0.5, 1)
    links = links | links.T
    square = [(0, 1), (1, 2), (2, 3), (3, 0)]
    fit, network = tc.ols("y ~ x", panel, cluster=ids), tc.mean(1.0 * links, polyadic=True)
    return {
        "bootstrap": tc.bootstrap(fit, **few),
        "sparse": tc.bootstrap(tc.ols("y ~ x", sparse, cluster=ids), **few),
        "fixed pattern": tc.bootstrap(fit, pattern="fixed", **few),
        "three ways": tc.bootstrap(rng.normal(size=(5, 4, 4)), **few),
        "deferred steps": tc.bootstrap(np.random.default_rng(1).normal(size=(32, 32, 3)), **few),
        "network": tc.bootstrap(network, **few),
        "squares": tc.bootstrap(tc.subgraph_density(links, square), **few),
        "effects": tc.jackknife(tc.ols("y ~ x | i + year", panel, cluster=ids)),
        "connected": tc.sandwich(tc.ols("y ~ x | i + year", jobs, cluster="d")),
        "workers": tc.jackknife(tc.ols("y ~ x | i + year", jobs, cluster="year")),
        "logit": tc.jackknife(tc.glm("d ~ x", panel, family="logit", cluster=ids)),
        "iv": tc.jackknife(tc.iv("y ~ [x ~ z]", panel, cluster=ids)),
        "mel": tc.mel(fit),
        "hac": tc.hac(fit, time="year", lags=2),
        "wild": tc.wild(fit, by="i", **few),
        "pigeonhole": tc.pigeonhole(fit, **few),
        "ccv": tc.ccv("y ~ d", trial, cluster="i", splits=2, seed=0),
        "tscb": tc.tscb("y ~ d", trial, cluster="i", **few),
        "band": tc.cdf_band("y", panel, cluster=ids, **few),
    } | by_gradients()


def numbers():
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", tc.TwoclustWarning)
        frames = {name: result.to_frame() for name, result in results().items()}
    return {name: frame.select_dtypes("number").values.tolist() for name, frame in frames.items()}


def test_uncompiled_kernels_give_the_compiled_numbers():
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, __file__], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    plain, unreached = json.loads(done.stdout)
    assert not unreached, "Add a call that reaches these kernels to `results`."
    for name, compiled in numbers().items():  # the bootstraps multiply in single precision
        np.testing.assert_allclose(plain[name], compiled, rtol=1e-5, atol=1e-10, err_msg=name)


def flattened(thing):
    "The bytes of all the arrays and numbers in nested tuples."
    if isinstance(thing, tuple):
        return [part for each in thing for part in flattened(each)]
    return [] if thing is None else [(np.asarray(thing).dtype.kind, np.asarray(thing).tobytes())]


def test_each_call_gives_the_same_bits_before_and_after_compiling(monkeypatch):
    call, compared = Kernel.__call__, set()

    def both_ways(self, *args):
        if self.reorder or compiling._clock.deadline is not None:
            return call(self, *args)
        copies = deepcopy(args)
        monkeypatch.setattr(self, "allowance", np.inf)
        plain = self._within_allowance(copies, {})
        compiled = self.compiled(*args)
        if self.__name__ in ("newton_step", "climb"):  # powers can round otherwise
            np.testing.assert_allclose(copies[0], args[0], rtol=1e-12, atol=1e-15)
        else:
            assert flattened((plain, copies)) == flattened((compiled, args)), self.__name__
        compared.add(self)
        return compiled

    monkeypatch.setattr(Kernel, "__call__", both_ways)
    monkeypatch.setattr(Kernel, "_is_saved", property(lambda self: False))
    numbers()
    loaded = [module for name, module in sys.modules.items() if name.startswith("twoclust.")]
    every = {x for module in loaded for x in vars(module).values() if isinstance(x, Kernel)}
    assert {each for each in every if each.stand_in} <= compared and len(compared) > 20


FIRST_RESULTS = """
import sys, twoclust as tc
df = tc.datasets.load().eval("high = invest > 100").eval("count = invest // 10")
ids = {"cluster": ["firm", "year"]}
fits = [tc.mean("invest", df, **ids), tc.glm("high ~ capital", df, family="logit", **ids)]
for effects in ("", "| firm", "| firm + year"):
    fits.append(tc.ols(f"invest ~ value {effects}", df, **ids))
    fits.append(tc.iv(f"invest ~ [value ~ capital] {effects}", df, **ids))
    fits.append(tc.glm(f"count ~ capital {effects}", df, family="poisson", **ids))
print([tc.infer(fit).to_frame().select_dtypes("number").values.tolist() for fit in fits])
print("numba" in sys.modules)
"""


def test_first_results_need_no_compiler_and_equal_the_compiled_ones():
    "The clock is stopped, so that the test does not depend on the speed of the machine."
    code = "import time; time.perf_counter = time.thread_time = lambda: 0.0" + FIRST_RESULTS
    printed = {}
    for always in "01":
        env = os.environ | {"TWOCLUST_ALWAYS_COMPILE": always}
        done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        printed[always] = done.stdout.splitlines()
    assert printed["0"] == [printed["1"][0], "False"] and printed["1"][1] == "True"


@pytest.fixture
def counting(monkeypatch):
    "A new kernel that calls another, and a clock that gains a millisecond at each reading."
    monkeypatch.delenv("TWOCLUST_ALWAYS_COMPILE", raising=False)
    monkeypatch.setattr(Kernel, "_is_saved", property(lambda self: False))
    ticks = iter(np.arange(10**5) / 1000)
    clock = SimpleNamespace(perf_counter=ticks.__next__, thread_time=ticks.__next__)
    monkeypatch.setattr(compiling, "time", clock)

    @kernel
    def add_one(values):
        for place in range(len(values)):
            values[place] += 1

    @kernel
    def count(arrays, times):
        for _ in range(times):
            add_one(arrays[0])

    return count


def test_a_kernel_is_compiled_when_many_calls_have_spent_its_allowance(counting):
    values = np.zeros(3)
    for calls in range(1, 200):
        counting((values,), 1)
        assert (values == calls).all()
        assert calls > 50 or not counting.signatures
    assert counting.signatures


def test_a_call_that_runs_out_of_time_starts_again_from_its_arguments(counting):
    values = np.zeros(3)
    counting((values,), times=10**7)
    assert (values == 10**7).all() and counting.signatures


def test_large_arrays_and_saved_kernels_are_compiled_at_once(counting, monkeypatch):
    counting((np.zeros(compiling.MAX_PYTHON_NUMBERS + 1),), 0)
    assert counting.signatures
    monkeypatch.undo()
    add_by_cluster.compiled(np.zeros(1), np.zeros(1, np.int32), np.ones(1))
    again = Kernel(add_by_cluster.py_func)
    again.allowance = np.inf
    again(np.zeros(1), np.zeros(1, np.int32), np.ones(1))
    assert again.signatures


def test_threads_may_cross_the_allowance_together(counting):
    def run(times):
        values = np.zeros(50)
        counting((values,), times)
        return values.mean()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(100))) == list(range(100))


@pytest.mark.filterwarnings("error")
def test_both_forms_treat_bad_arithmetic_alike(counting):
    @kernel
    def awkward(floats, integers):
        return floats[0] / floats[1], floats[1] / floats[1], integers[0] * integers[0]

    arguments = np.array([1.0, 0.0]), np.array([2**32 + 1])
    for form in (awkward, awkward.compiled):
        np.testing.assert_equal(form(*arguments), (np.inf, np.nan, 2**33 + 1))


def test_kernels_are_pickled_by_name_if_they_have_one():
    assert pickle.loads(pickle.dumps(add_by_cluster)) is add_by_cluster
    assert cloudpickle.loads(cloudpickle.dumps(add_by_cluster)) is add_by_cluster
    assert cloudpickle.loads(cloudpickle.dumps(kernel(lambda x: x + 1)))(1) == 2


def test_a_kernel_uses_nothing_from_another_module_of_the_package():
    "numba's saved copy of the kernel would outlive a change to that module."
    for path, tree in modules().items():
        imports = [node for node in tree.body if isinstance(node, ast.ImportFrom) and node.level]
        imported = {alias.asname or alias.name for node in imports for alias in node.names}
        for function in kernels(tree):
            nodes = [node for statement in function.body for node in ast.walk(statement)]
            used = {node.id for node in nodes if isinstance(node, ast.Name)}
            assert not used & imported, f"{function.name} in {path}"


if __name__ == "__main__":
    called = set()
    sys.settrace(lambda frame, *_: called.add((frame.f_code.co_filename, frame.f_code.co_name)))
    found = numbers()
    sys.settrace(None)
    every = {(str(path), f.name) for path, tree in modules().items() for f in kernels(tree)}
    print(json.dumps([found, sorted(every - called)]))
