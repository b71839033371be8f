"""With NUMBA_DISABLE_JIT=1 every kernel runs as plain Python, and gives the compiled numbers.

Run as a script, this file prints those numbers and the kernels that it did not reach.
"""

import ast
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import twoclust as tc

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
    }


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


def test_a_kernel_uses_nothing_from_another_module_of_the_package():
    "numba's saved copy of the kernel would outlive a change to that module."
    for path, tree in modules().items():
        imports = [node for node in tree.body if isinstance(node, ast.ImportFrom) and node.level]
        imported = {alias.asname or alias.name for node in imports for alias in node.names}
        for kernel in kernels(tree):
            nodes = [node for statement in kernel.body for node in ast.walk(statement)]
            used = {node.id for node in nodes if isinstance(node, ast.Name)}
            assert not used & imported, f"{kernel.name} in {path}"


if __name__ == "__main__":
    called = set()
    sys.settrace(lambda frame, *_: called.add((frame.f_code.co_filename, frame.f_code.co_name)))
    found = numbers()
    sys.settrace(None)
    every = {(str(path), f.name) for path, tree in modules().items() for f in kernels(tree)}
    print(json.dumps([found, sorted(every - called)]))
