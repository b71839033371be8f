"""Time each contender of a benchmark in its own process, and record its peak memory.

A benchmark is a module in this folder with a list `CASES`. To run some of them:

    python nbs/studies/bench/harness.py MODULE [MODULE ...]
"""

import importlib
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd


class Unavailable(Exception):
    "A peer is not installed. Its row is skipped, with this message."


@dataclass(frozen=True)
class Timed:
    "Returned by a contender that times itself: another program, or a scaled-up subsample."

    seconds: float
    megabytes: float | None = None


@dataclass(frozen=True)
class Case:
    "One task at one size. The first contender is twoclust; ratios compare it with the others."

    task: str
    size: str
    make: Callable[[], Any]  # builds the data; not timed
    contenders: dict[str, Callable[[Any], Any]]  # each takes the data


def products(count: int, Y: np.ndarray) -> Timed:
    "The time of `count` float64 products of a 9,999-row matrix with the square matrix `Y`."
    left = np.random.default_rng(0).normal(size=(9999, len(Y)))
    out = left.copy()
    start = time.perf_counter()
    for _ in range(count):
        np.matmul(left, Y, out=out)
    return Timed(time.perf_counter() - start)


def peak_megabytes() -> float:
    "The most memory that this process has held."
    if sys.platform == "linux":  # getrusage would count the parent's memory before the fork
        (line,) = (x for x in Path("/proc/self/status").read_text().splitlines() if "VmHWM" in x)
        return int(line.split()[1]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # bytes on macOS


def measure(case: Case, contender: str) -> dict[str, float]:
    "The best of up to five calls, and this process's peak memory."
    data, times, megabytes = case.make(), [], None
    began = time.perf_counter()
    while len(times) < 5:
        start = time.perf_counter()
        out = case.contenders[contender](data)
        times.append(time.perf_counter() - start)
        if isinstance(out, Timed):
            times[-1], megabytes = out.seconds, out.megabytes
        del out
        if time.perf_counter() - began > (3 if len(times) > 1 else 8):
            break  # one call is enough when loading and compiling are a small part of it
    return {"seconds": min(times), "peak MB": megabytes or peak_megabytes()}


def in_child(module: str, number: int, contender: str) -> dict[str, Any]:
    command = [sys.executable, __file__, "--child", module, str(number), contender]
    compiled = os.environ | {"TWOCLUST_ALWAYS_COMPILE": "1"}  # the speed of a long session
    child = subprocess.run(command, capture_output=True, text=True, env=compiled)
    if child.returncode:
        raise RuntimeError(f"{module}, case {number}, {contender}:\n{child.stderr}")
    return json.loads(child.stdout.splitlines()[-1])


def in_turns(module: str, number: int, case: Case) -> dict[str, dict[str, float]]:
    "The measurements of each contender that is installed."
    measured = {}
    for contender in case.contenders:
        found = in_child(module, number, contender)
        if "skipped" in found:
            print(f"Skipped {contender} on {case.task}: {found['skipped']}")
        else:
            measured[contender] = found
    return measured


def run(modules: Iterable[str]) -> pd.DataFrame:
    "One row for each contender of each case in `modules`."
    rows = [
        {"module": module, "task": case.task, "size": case.size, "contender": contender} | found
        for module in modules
        for number, case in enumerate(importlib.import_module(module).CASES)
        for contender, found in in_turns(module, number, case).items()
    ]
    table = pd.DataFrame(rows)
    ours = table.groupby(["task", "size"]).seconds.transform("first")
    return table.assign(ratio=table.seconds / ours)


def main(arguments: list[str]) -> None:
    if arguments[:1] != ["--child"]:
        print(run(arguments).to_string(index=False, float_format="{:.4g}".format))
        return
    module, number, contender = arguments[1:]
    warnings.simplefilter("ignore")
    try:
        found = measure(importlib.import_module(module).CASES[int(number)], contender)
    except (Unavailable, ModuleNotFoundError) as reason:
        found = {"skipped": str(reason)}
    print(json.dumps(found))


if __name__ == "__main__":
    importlib.import_module("harness").main(sys.argv[1:])  # the copy that the benchmarks import
