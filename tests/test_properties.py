"""Invariances, on small unbalanced panels that Hypothesis makes up."""

import numpy as np
import pandas as pd
import pytest
from cases import IDS, METHODS, MODELS, panel, warnings_are
from hypothesis import given, settings
from hypothesis import strategies as st

import twoclust as tc
from twoclust.core.anova.two_way import two_way
from twoclust.inference.bootstrap.samplers import sampler_for

quick = settings(max_examples=20, derandomize=True, database=None, deadline=None)
seeds, models = st.integers(0, 2**32), st.sampled_from(list(MODELS))
panels = st.builds(
    lambda seed, firms, years: panel(seed).query("firm < @firms and year < @years"),
    seeds,
    st.integers(7, 12),
    st.integers(6, 9),
)
EXACT = ["sandwich", "jackknife", "mel", "bootstrap"]  # whose standard errors involve no draws


def errors(model, df, methods=EXACT, cluster=IDS):
    "The standard error of the coefficient on `x`, by each method."
    with warnings_are("ignore"):
        fit = MODELS[model](df, cluster=cluster)
        options = {"sandwich": {"repair": "scaled"}}
        return np.array([METHODS[m](fit, **options.get(m, {})).se["x"] for m in methods])


@quick
@given(models, panels, seeds)
def test_row_order(model, df, seed):
    shuffled = df.sample(frac=1, random_state=np.random.default_rng(seed))
    np.testing.assert_allclose(errors(model, shuffled, METHODS), errors(model, df, METHODS), 1e-5)


@quick
@given(models, panels, st.lists(st.text(min_size=1), min_size=12, max_size=12, unique=True))
def test_relabelling(model, df, labels):
    renamed = df.assign(firm=df.firm.map(labels.__getitem__), year=-df.year)
    np.testing.assert_allclose(errors(model, renamed), errors(model, df), 1e-5)


@quick
@given(models, panels)
def test_transposition(model, df):
    np.testing.assert_allclose(errors(model, df, cluster=IDS[::-1]), errors(model, df), 1e-5)


@quick
@given(models, panels, st.floats(-6, 6), st.sampled_from([-1, 1]))
def test_units(model, df, power, sign):
    factor = 10.0 ** (power if model == "mean" else -power)
    found = errors(model, df.assign(x=sign * 10.0**power * df.x), METHODS)
    np.testing.assert_allclose(found, factor * errors(model, df, METHODS), 1e-5)


@quick
@given(models, panels)
def test_integer_weights_equal_repeated_rows(model, df):
    with warnings_are("ignore"):
        weighted = MODELS[model](df, cluster=IDS, weights="w")
        repeated = MODELS[model](df.loc[df.index.repeat(df.w)], cluster=IDS)
    pd.testing.assert_series_equal(weighted.params, repeated.params, rtol=1e-6)


@quick
@given(models, panels, seeds)
def test_dense_equals_sparse(model, df, seed):
    with warnings_are("ignore"):
        fit = MODELS[model](df, cluster=IDS)
        forms = [two_way(fit, True, [], dense) for dense in (True, False)]
    uniforms = np.random.default_rng(seed).random((5, sum(fit.layout.shape)))
    dense, sparse = (sampler_for(parts, "corrected").draw(uniforms, True) for parts in forms)
    for found, expected in zip(sparse, dense, strict=True):
        assert found == pytest.approx(expected, abs=1e-7 * np.abs(expected).max())


@quick
@given(seeds, st.integers(4, 9), st.integers(4, 9), st.sampled_from(list(METHODS)))
def test_an_array_equals_its_long_form(seed, rows, columns, method):
    rng = np.random.default_rng(seed)
    Y = rng.normal(size=(rows, 1)) + rng.normal(size=(rows, columns))
    long = pd.DataFrame(Y).stack().rename_axis(IDS).rename("y").reset_index()
    with warnings_are("ignore"):
        found, expected = (METHODS[method](fit) for fit in (tc.mean("y", long, cluster=IDS), Y))
    np.testing.assert_allclose(found.conf_int(), expected.conf_int(), atol=1e-9)
