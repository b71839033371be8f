"""Keep compiled kernels between runs, fix the limits, and start no workers for a few tests."""

import hashlib
import os
import shutil
from importlib.metadata import version
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
CACHES = ROOT / ".numba_cache"


def kernel_cache() -> Path:
    "A folder named after the modules that hold kernels. Those of earlier sources are removed."
    digest = hashlib.sha256(version("numba").encode())
    for module in sorted((ROOT / "twoclust").rglob("*.py")):
        source = module.read_bytes()
        if b"@kernel" in source:  # this includes the module that defines the decorator
            digest.update(source)
    current = CACHES / digest.hexdigest()[:16]
    for old in set(CACHES.glob("*")) - {current}:
        shutil.rmtree(old, ignore_errors=True)
    return current


if "PYTEST_XDIST_WORKER" not in os.environ:  # workers and notebooks inherit these
    os.environ["NUMBA_CACHE_DIR"] = str(kernel_cache())
    os.environ.setdefault("TWOCLUST_ALWAYS_COMPILE", "1")  # test_kernels.py tries the default
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers already fill the cores
    os.environ["TWOCLUST_MAX_GIB"] = "8"  # so that what is refused is the same on every machine
    os.environ.pop("TWOCLUST_MAX_HOURS", None)


def pytest_xdist_auto_num_workers(config: pytest.Config) -> int | None:
    "No workers with `-k`: each would import and collect everything again. `-n 4` asks for some."
    return 0 if config.option.keyword else None
