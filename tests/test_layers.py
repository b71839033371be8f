"""Imports point down the floor plan, so that every model works with every method."""

import ast
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "twoclust"
MIDDLE = {"theory", "core", "models", "inference", "experiments"}
BELOW = {
    "theory": set(),
    "core": {"theory"},
    "models": {"theory", "core"},
    "inference": {"theory", "core"},
    "experiments": {"theory", "core"},
    "report": MIDDLE,
    "simulation": MIDDLE,
}
UPWARD = {"core": {"twoclust.inference.infer.infer"}}  # the late import behind fit.summary()


def imported(folder):
    "The full names of all that the modules of `folder`, and of its subfolders, import."
    names = set()
    for path in (PACKAGE / folder).rglob("*.py"):
        package = ".".join(path.parent.relative_to(PACKAGE.parent).parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                names.update(f"{module}.{alias.name}" for alias in node.names)
            elif isinstance(node, ast.Import):
                names.update(alias.name for alias in node.names)
    return names


def test_every_folder_has_a_floor():
    folders = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert folders == set(BELOW)


@pytest.mark.parametrize("folder", BELOW)
def test_imports_point_down(folder):
    names = imported(folder) - UPWARD.get(folder, set())
    used = {name.split(".")[1] for name in names if name.startswith("twoclust.")}
    assert used - {folder, "datasets"} <= BELOW[folder]


def test_the_book_needs_only_numpy_scipy_and_numba():
    libraries = {name.split(".")[0] for name in imported("theory")} - sys.stdlib_module_names
    assert libraries <= {"numpy", "scipy", "numba", "twoclust"}


# Each of these would tell one model from another: isinstance(fit, …), type(fit.estimator), …
ASKING = {"isinstance", "issubclass", "hasattr", "getattr", "type"}
ABOUT_THE_MODEL = {"fit", "estimator", "source"}


def questions_of_kind(code):
    "The places where `code` tests the class or the attributes of a fit, a source or an estimator."
    found = []
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ASKING:
            last_name = ast.unparse(node.args[0]).rpartition(".")[2]
            if last_name in ABOUT_THE_MODEL:
                found.append(ast.unparse(node))
    return found


def test_a_question_of_kind_is_recognised():
    code = "type(fit.estimator) is Mean or hasattr(estimator, 'shift') or isinstance(block, str)"
    assert len(questions_of_kind(code)) == 2


@pytest.mark.parametrize("folder", sorted(set(BELOW) - {"models"}))
def test_only_models_ask_which_model_it_is(folder):
    codes = [path.read_text(encoding="utf-8") for path in (PACKAGE / folder).rglob("*.py")]
    found = {question for code in codes for question in questions_of_kind(code)}
    # An argument may be a fit, an array or a function, and its reader has to find out which.
    assert found <= {"isinstance(fit, Fit)"}


@pytest.mark.parametrize("folder", ["inference", "report", "simulation"])
def test_methods_reach_the_rows_through_the_source(folder):
    for path in (PACKAGE / folder).rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        assert not any(getattr(node, "attr", "") == "influence" for node in nodes), path
