"""What each release offered still works: names, numbers and a stored study.

Each folder in `released/` was written by the release of that commit. Never rewrite them.
"""

import inspect
import json
import shutil
from functools import partial
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest

import twoclust as tc
import twoclust.theory.rates  # noqa: F401 (no public function imports it)
from twoclust.core.notes import collected

RELEASES = Path(__file__).parent / "released"
RECORDS = {
    path.parent.name: json.loads(path.read_text(encoding="utf-8"))
    for path in sorted(RELEASES.glob("*/record.json"))
}
DESIGNS = [tc.designs.array("additive", 10, 10), tc.designs.regression("crossed", 10, 10)]
METHODS = {"sandwich": tc.sandwich, "bootstrap": partial(tc.bootstrap, draws=199)}


@pytest.mark.parametrize(
    "release, name", [(r, name) for r in RECORDS for name in RECORDS[r]["api"]]
)
def test_a_released_name_keeps_its_module_members_and_arguments(release, name):
    old, thing = RECORDS[release]["api"][name], attrgetter(name)(tc)
    assert getattr(import_module(old["module"]), name.rpartition(".")[2]) is thing
    thing = getattr(thing, "py_func", thing)  # a kernel's arguments are its Python function's
    if "members" in old:
        assert {*old["members"]} <= {*dir(thing), *getattr(thing, "__dataclass_fields__", ())}
        return
    now = [[a.name, a.kind.name] for a in inspect.signature(thing).parameters.values()]
    assert {name for name, _ in old["arguments"]} <= {name for name, _ in now}
    before, after = (
        [a for a in each if a[1] != "KEYWORD_ONLY"] for each in (old["arguments"], now)
    )
    assert after[: len(before)] == before


@pytest.mark.filterwarnings("ignore::twoclust.TwoclustWarning")
@pytest.mark.parametrize("release", RECORDS)
def test_released_numbers(release):
    df = tc.datasets.load("grunfeld")
    fit = tc.ols("invest ~ value + capital", df, cluster=["firm", "year"])
    Y = np.log(df.pivot(index="firm", columns="year", values="invest").to_numpy())
    results = {
        "sandwich": tc.sandwich(fit),
        "jackknife": tc.jackknife(fit),
        "mel": tc.mel(fit),
        "hac": tc.hac(fit, time="year", lags=2),
        "absorbed": tc.sandwich(tc.ols("invest ~ value | firm + year", df, cluster="firm")),
        "poisson": tc.sandwich(tc.glm("invest ~ log(value)", df, family="poisson", cluster="firm")),
        "bootstrap of a mean": tc.bootstrap(Y, seed=1),
        "bootstrap without leverage": tc.bootstrap(fit, leverage=False, seed=1),
        "pigeonhole": tc.pigeonhole(Y, seed=1),
    }
    df = df.assign(big=1 * (df.invest > 50), era=(df.year - 1935) // 5)
    logit = tc.glm("big ~ log(value)", df, family="logit", cluster=["firm", "year"])
    iv = tc.iv("log(invest) ~ [log(value) ~ log(capital)]", df, cluster=["firm", "year"])
    events = tc.ols("log(invest) ~ i(era, value, ref=0) | firm[year]", df, cluster="firm + year")
    results |= {
        "analytic": tc.analytic(fit),
        "analytic of a mean": tc.analytic(Y),
        "bootstrap of a regression": tc.bootstrap(fit, seed=1),
        "wild": tc.wild(fit, by="firm", law="rademacher"),
        "fixed-b": tc.hac(fit, variant="fixed-b", lags=2),
        "margins": tc.sandwich(tc.margins(logit)),
        "instruments": tc.jackknife(iv),
        "indicators and slopes": tc.sandwich(events),
    }
    for name, stored in RECORDS[release]["numbers"].items():
        got = results[name].to_frame()[["estimate", "se", "lower", "upper"]].to_numpy()
        old = np.array(stored)
        # Simulated intervals may move by their Monte Carlo error, if the random numbers change.
        share = 0.05 if name.startswith(("bootstrap", "pigeonhole", "fixed-b")) else 1e-6
        assert (np.abs(got - old) <= share * (old[:, 3:] - old[:, 2:3])).all(), name


@pytest.fixture
def stored(tmp_path):
    "The study of the first release, in version 1 of the format."
    return Path(shutil.copyfile(RELEASES / "49c5620" / "study.jsonl", tmp_path / "study.jsonl"))


def study(path, designs=DESIGNS, methods=METHODS):
    return tc.study(designs, methods, samples=40, seed=1, checkpoint=path)


@pytest.mark.parametrize("release", RECORDS)
def test_the_stored_study_comes_back_as_stored_and_says_if_it_is_out_of_date(release, tmp_path):
    original, record = RELEASES / release / "study.jsonl", RECORDS[release]
    stored = Path(shutil.copyfile(original, tmp_path / "study.jsonl"))
    with collected() as notes:
        table = study(stored)
    np.testing.assert_allclose(table[["rejection", "bias", "length"]], record["study"], rtol=1e-9)
    assert stored.read_bytes() == original.read_bytes()
    out_of_date = not np.allclose(study(None).length, table.length, rtol=1e-6)
    assert ["would compute 'bootstrap' differently" in text for text in notes] == [
        True
    ] * out_of_date


@pytest.mark.parametrize(
    "change, message",
    [
        ({"methods": METHODS | {"bootstrap": partial(tc.bootstrap, draws=99)}}, "'methods'"),
        ({"methods": METHODS | {"sandwich": tc.jackknife}}, "'methods'"),
        ({"designs": {d.name: tc.designs.array("rows", 10, 10) for d in DESIGNS}}, "'designs'"),
    ],
)
def test_the_stored_study_is_not_given_to_another(stored, change, message):
    with pytest.raises(ValueError, match=f"differs in {message}"):
        study(stored, **change)


def test_an_unfinished_stored_study_is_never_mixed(stored):
    header, means, slopes = stored.read_bytes().splitlines(keepends=True)
    stored.write_bytes(header + means)  # a mean's numbers are as they were, so this can go on
    with pytest.warns(tc.TwoclustWarning, match="begun by another release"):
        table = study(stored)
    np.testing.assert_allclose(table.length, study(None).length, rtol=1e-6)
    stored.write_bytes(header + slopes)  # a slope's bootstrap now has the second-order term
    with pytest.raises(ValueError, match="computes 'bootstrap' differently .* cannot be mixed"):
        study(stored)
    assert stored.read_bytes() == header + slopes
