"""A new process that imports a package and prints one result, with and without numba's cache."""

import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from functools import partial

from harness import Case, Timed, Unavailable

PANEL = """
import numpy as np, pandas as pd
rng = np.random.default_rng(0)
firm, year = np.nonzero(rng.random(({firms}, 20)) < 0.9)
x, z, u = rng.normal(size=(3, {firms}))[:, firm] + rng.normal(size=(3, len(firm)))
y = x + z + u + rng.normal(size=20)[year]
df = pd.DataFrame(dict(firm=firm, year=year, x=x + z, z=z, y=y, d=1 * (y > 0)))
df["c"] = rng.poisson(np.exp(y / 4))
"""
IDS, VCOV = "df, cluster=['firm', 'year']", "df, vcov={'CRV1': 'firm+year'}"
MODELS = {  # our fit, and that of pyfixest
    "OLS": (f"ols('y ~ x', {IDS})", f"feols('y ~ x', {VCOV})"),
    "OLS, two effects": (
        f"ols('y ~ x | firm + year', {IDS})",
        f"feols('y ~ x | firm + year', {VCOV})",
    ),
    "IV, two effects": (
        f"iv('y ~ 1 | firm + year | x ~ z', {IDS})",
        f"feols('y ~ 1 | firm + year | x ~ z', {VCOV})",
    ),
    "logit": (f"glm('d ~ x', {IDS}, family='logit')", f"feglm('d ~ x', {VCOV}, family='logit')"),
    "Poisson, two effects": (
        f"glm('c ~ x | firm + year', {IDS}, family='poisson')",
        f"fepois('c ~ x | firm + year', {VCOV})",
    ),
}


def fresh_process(package: str, call: str, cached: bool, setup: str) -> Timed:
    if importlib.util.find_spec(package) is None:
        raise Unavailable(f"{package} is not installed")
    code = f"{setup}\nimport {package}\nprint({call})"
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder, "TWOCLUST_ALWAYS_COMPILE": "0"}
        for _ in range(1 + cached):
            start = time.perf_counter()
            command = [sys.executable, "-W", "ignore", "-c", code]
            subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
        # No memory figure: this process only launches the one that does the work.
        return Timed(time.perf_counter() - start, megabytes=float("nan"))


def case(name: str, firms: int, ours: str, theirs: str | None = None) -> Case:
    contenders = {
        "cached": partial(fresh_process, "twoclust", ours, True),
        "compiling": partial(fresh_process, "twoclust", ours, False),
    }
    if theirs:
        contenders["pyfixest, cached"] = partial(fresh_process, "pyfixest", theirs, True)
        contenders["pyfixest, compiling"] = partial(fresh_process, "pyfixest", theirs, False)
    size = f"{name}, {18 * firms:,} rows"
    return Case("Import and first call", size, partial(PANEL.format, firms=firms), contenders)


CASES = [
    case(name, firms, f"twoclust.infer(twoclust.{ours})", f"pyfixest.{theirs}.tidy()")
    for firms in (30, 1_500)
    for name, (ours, theirs) in MODELS.items()
]
CASES += [
    case("OLS by tc.bootstrap", 30, f"twoclust.bootstrap(twoclust.{MODELS['OLS'][0]})"),
    case("OLS by tc.mel", 30, f"twoclust.mel(twoclust.{MODELS['OLS'][0]}).conf_int()"),
]
