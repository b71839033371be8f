"""A note is a sentence with a cause, and each cause can be silenced alone."""

import ast
import pickle
import warnings
from pathlib import Path

import pytest

import twoclust as tc

PACKAGE = Path(tc.__file__).parent
CAUSES = tc.TwoclustWarning.__subclasses__()


def noted_fit():
    df = tc.datasets.load("grunfeld")
    df.loc[0, "invest"] = None
    return tc.ols("invest ~ value + twice", df.assign(twice=2 * df.value), cluster="firm")


def test_one_cause_is_silenced_and_stays_in_the_notes():
    with pytest.warns(tc.TwoclustWarning) as heard:
        warnings.filterwarnings("ignore", category=tc.notes.DroppedDataWarning)
        fit = noted_fit()
    assert [each.category for each in heard] == [tc.notes.CollinearityWarning]
    causes = [each.cause for each in fit.notes]
    assert causes == [tc.notes.DroppedDataWarning, tc.notes.CollinearityWarning]
    assert fit.notes[0] == "Dropped 1 of 220 rows: 1 missing 'invest'."


@pytest.mark.filterwarnings("ignore::twoclust.TwoclustWarning")
def test_a_stored_result_keeps_the_records():
    df = tc.datasets.load("grunfeld")
    result = tc.jackknife(tc.ols("invest ~ I(firm == 'IBM')", df, cluster="firm"))
    again = pickle.loads(pickle.dumps(result))
    assert [vars(each) for each in again.notes] == [vars(each) for each in result.notes]
    last = again.notes[-1]
    assert last.cause is tc.notes.InfluentialClustersWarning
    assert last.dimension == "firm" and result.params.index[1] in last.coefficients


def test_every_note_names_its_cause_and_every_cause_is_used():
    used = set()
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            called = getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""
            if called in ("note", "Note") and path.name != "notes.py":
                used.add(ast.unparse(node.args[1]))
    assert used - {"cause", "each.cause"} == {cause.__name__ for cause in CAUSES}
