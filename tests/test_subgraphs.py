"""Subgraph densities against brute force and networkx; U- and V-statistics."""

import warnings
from itertools import combinations, permutations, product
from math import comb

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import twoclust as tc
from twoclust.core.anova.stored import sparse_mean
from twoclust.core.decompose import components_of
from twoclust.inference.bootstrap.samplers import sampler_for

pytestmark = pytest.mark.filterwarnings("ignore::twoclust.TwoclustWarning")

PATTERNS = {
    "link": [(0, 1)],
    "chain": [(0, 1), (1, 2)],
    "cycle": [(0, 1), (1, 2), (2, 0)],
    "star": [(0, 1), (0, 2), (3, 0)],
    "square": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "paw": [("a", "b"), ("b", "c"), ("a", "c"), ("c", "d")],
    "apart": [(0, 1), (2, 3)],
}


def random_graph(N, p, directed, seed=0):
    A = np.random.default_rng(seed).random((N, N)) < p
    return A & ~np.eye(N, dtype=bool) if directed else np.triu(A, 1) | np.triu(A, 1).T


def brute_force(A, edges, induced, sets):
    "The share of each set's ordered lists of nodes that match the pattern."
    pattern = nx.DiGraph(edges) if (A != A.T).any() else nx.Graph(edges)
    wanted, matches = nx.to_numpy_array(pattern) > 0, []
    for places in permutations(range(sets.shape[1]), len(wanted)):
        nodes = sets[:, places]
        found = A[nodes[:, :, None], nodes[:, None, :]]
        matches.append(((found == wanted) if induced else (found >= wanted)).all(axis=(1, 2)))
    return np.mean(matches, axis=0)


@pytest.mark.parametrize("induced", [False, True])
@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize(
    ("N", "p", "count"), [(15, 0.4, 7), (18, 0.3, 6), (60, 0.04, 3), (9, 0.4, 1)]
)
def test_densities_and_components_are_those_of_brute_force(N, p, count, directed, induced):
    A, patterns = random_graph(N, p, directed), dict(list(PATTERNS.items())[:count])
    sets = np.array(list(combinations(range(N), {1: 2, 3: 3}.get(count, 4))))
    values = pd.DataFrame({n: brute_force(A, e, induced, sets) for n, e in patterns.items()})
    values = values.loc[:, values.any()]
    patterns, count = {name: patterns[name] for name in values}, values.shape[1]
    fit = tc.subgraph_density(A, patterns, induced=induced)
    literal = tc.mean(list(values), values, nodes=sets)
    np.testing.assert_allclose(fit.params, literal.params)
    ours, theirs = (components_of(f, True, []) for f in (fit, literal))
    np.testing.assert_allclose(ours.raw(), theirs.raw(), atol=1e-11 * theirs.raw().max())
    np.testing.assert_allclose(ours.unmix, theirs.unmix)
    for level in (0, 1):
        last = [parts.combined(np.eye(count)[:, -1:]).values(level) for parts in (ours, theirs)]
        np.testing.assert_allclose(*last, atol=1e-12)


@pytest.mark.parametrize(("N", "p"), [(25, 0.35), (300, 0.02)])
def test_triads_and_reciprocity_are_those_of_networkx(N, p):
    graph = nx.DiGraph(random_graph(N, p, True))
    fit = tc.subgraph_density(graph, ["triads", "reciprocity"])
    census = pd.Series(nx.triadic_census(graph))
    np.testing.assert_allclose(fit.params[census.index] * comb(N, 3), census, atol=1e-6)
    assert fit.params["reciprocity"] == pytest.approx(nx.reciprocity(graph))
    raw = components_of(fit, False, []).raw()[:, :16, :16]
    assert abs(raw.sum(axis=2)).max() < 1e-9 * raw.max()  # the shares add up to one


def test_named_patterns_count_what_their_names_say():
    graph = nx.Graph(random_graph(12, 0.55, False))
    shapes = {
        "two-star": nx.star_graph(2),
        "three-star": nx.star_graph(3),
        "three-path": nx.path_graph(4),
        "four-cycle": nx.cycle_graph(4),
        "four-clique": nx.complete_graph(4),
    }
    fit = tc.subgraph_density(graph, [*shapes, "triangle", "open two-star"])
    for name, shape in shapes.items():
        maps = nx.isomorphism.GraphMatcher(graph, shape).subgraph_monomorphisms_iter()
        lists = len(list(permutations(graph, len(shape))))
        assert fit.params[name] == pytest.approx(len(list(maps)) / lists)
    assert fit.params["open two-star"] == pytest.approx(
        fit.params["two-star"] - fit.params["triangle"]
    )


@pytest.mark.parametrize(
    ("name", "directed", "top", "bottom"),
    [
        ("transitivity", False, PATTERNS["cycle"], PATTERNS["chain"]),
        ("reciprocity", True, [(0, 1), (1, 0)], PATTERNS["link"]),
    ],
)
def test_ratios_take_their_node_effects_from_leaving_out(name, directed, top, bottom):
    A = random_graph(15, 0.4, directed)
    fit = tc.subgraph_density(A, name)
    kept = [np.delete(np.delete(A, i, 0), i, 1) for i in range(15)]
    without = np.array([tc.subgraph_density(B, name).params[name] for B in kept])
    expected = -14 / fit.layout.ndim * (without - without.mean())
    np.testing.assert_allclose(components_of(fit, True, []).values(0), expected)
    both = tc.subgraph_density(A, {"top": top, "bottom": bottom})
    ratio = tc.transform(both, lambda density: density["top"] / density["bottom"])
    np.testing.assert_allclose(*(components_of(f, False, []).raw() for f in (fit, ratio)), 1e-6)


def test_nodes_and_pairs_are_drawn_as_in_the_array_of_all_sets():
    A, sets = random_graph(12, 0.5, False), np.array(list(combinations(range(12), 4)))
    fits = (
        tc.subgraph_density(A, "four-cycle"),
        tc.mean(brute_force(A, PATTERNS["square"], False, sets), nodes=sets),
    )
    uniforms, two_levels = (
        np.random.default_rng(0).random((5, 14)),
        np.reshape([1.0, 1, 0, 0], (4, 1, 1)),
    )
    ours, theirs = (
        sampler_for(components_of(f, True, []).mixed(two_levels), "corrected") for f in fits
    )
    for mine, full in zip(
        ours.draw(uniforms, True), theirs.draw(uniforms[:, :12], True), strict=True
    ):
        np.testing.assert_allclose(mine, full, atol=1e-15)


def test_the_finer_levels_add_their_variance_and_their_leak():
    fit = tc.subgraph_density(nx.fast_gnp_random_graph(400, 0.014, seed=0), "four-cycle")
    parts = components_of(fit, True, []).mixed(np.reshape([0.0, 0, 1, 1], (4, 1, 1)))
    draw = sampler_for(parts, "corrected").draw
    means, raw = draw(np.random.default_rng(0).random((2000, 402)), True)
    finer = parts.raw()[:, 0, 0]
    assert means.var() == pytest.approx(finer.sum(), rel=4 * (2 / 2000) ** 0.5)
    np.testing.assert_allclose(parts.unmix @ raw[0, :, 0], finer, atol=1e-9 * finer.max())


def test_every_form_of_a_graph_gives_the_same_fit():
    A = random_graph(20, 0.3, True)
    names = [f"n{i}" for i in range(20)]
    frame = pd.DataFrame(A.astype(int), names, names)
    formats = product(["bsr", "coo", "csc", "csr", "dia", "dok", "lil"], ["array", "matrix"])
    forms = [getattr(sparse, f"{name}_{kind}")(A.astype(np.uint8)) for name, kind in formats]
    forms += [
        frame,
        frame.iloc[:, ::-1],
        nx.DiGraph(A),
        np.where(np.eye(20), np.nan, A),
        A.tolist(),
    ]
    wanted = [PATTERNS["cycle"], np.array(PATTERNS["square"]), "reciprocity"]
    expected = tc.bootstrap(tc.subgraph_density(A, wanted), draws=39, seed=0).draws
    for form in forms:
        same = tc.bootstrap(tc.subgraph_density(form, wanted), draws=39, seed=0)
        pd.testing.assert_frame_equal(same.draws, expected)
    assert list(tc.decompose(tc.subgraph_density(frame, "edge")).effects["nodes"].index) == names


@pytest.mark.parametrize(
    ("graph", "subgraph", "message"),
    [
        (random_graph(9, 0.5, True), "triangle", "directed"),
        (2 * random_graph(9, 0.5, True), "edge", "holds 0 or 1, not 2.0"),
        (np.where(random_graph(9, 0.5, True), 1, np.nan), "edge", "not nan"),
        (np.ones((9, 2)), "edge", "square adjacency matrix"),
        (pd.DataFrame(np.eye(4), list("abcd"), list("abce")), "edge", "same nodes"),
        (nx.cycle_graph(9), "triangles", "Did you mean 'triangle'"),
        (nx.cycle_graph(9), "triangle", "no copy of 'triangle'"),
        (nx.cycle_graph(9), ["edge", "edge"], "twice"),
        (nx.cycle_graph(9), [], "not a pattern"),
        (nx.cycle_graph(9), (0, 1), "not a pattern"),
        (nx.cycle_graph(9), [(0, 0)], "to itself"),
        (nx.cycle_graph(9), nx.path_graph(5).edges, "limit of 4"),
        (nx.cycle_graph(9), "reciprocity", "reciprocity is 1"),
        (nx.empty_graph(9), "edge", "empty or complete"),
        (nx.caveman_graph(4, 5), "transitivity", "transitivity is 1"),
        (nx.path_graph(5), "two-star", "at least 6 nodes"),
        (nx.star_graph(11000), "two-star", "past the limit"),
        (nx.star_graph(2000), "three-star", "past the limit"),
        (nx.cycle_graph(333), PATTERNS["apart"], "past the limit"),
    ],
)
def test_what_has_no_answer_is_refused(graph, subgraph, message):
    with pytest.raises(ValueError, match=message):
        tc.subgraph_density(graph, subgraph)


def test_what_was_set_aside_or_is_absent_is_noted():
    graph = nx.MultiGraph([*nx.wheel_graph(9).edges, (0, 1), (2, 2)])
    fit = tc.subgraph_density(graph, ["triangle", "four-clique"])
    assert fit.params.tolist() == pytest.approx([8 / comb(9, 3), 0])
    for text, words in zip(
        fit.notes, ["Parallel", "itself", "no copy", "triangle (8)"], strict=True
    ):
        assert words in text
    limits = tc.bootstrap(fit, draws=99, seed=0).conf_int()
    assert limits.isna().all(axis=1).tolist() == [False, True]


def test_sparse_mean_with_its_diagonal():
    rng = np.random.default_rng(0)
    Y = rng.normal(size=(30, 30)) * (rng.random((30, 30)) < 0.1) + np.diag(rng.normal(size=30))
    folded = 29 / 30 * Y + (Y.diagonal()[:, None] + Y.diagonal()) / 60
    lean, full = sparse_mean(sparse.csr_array(Y), diagonal=True), tc.mean(folded, polyadic=True)
    assert lean.params["mean"] == pytest.approx(Y.mean()) and lean.nobs == 900
    np.testing.assert_allclose(*(tc.bootstrap(f, draws=39, seed=0).draws for f in (lean, full)))


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_v_statistic_is_the_mean_over_all_lists(degree):
    def kernel(first, *others):
        return first * np.max(others, axis=0) + others[-1] ** 2

    x = np.random.default_rng(0).normal(size=9)
    fit = tc.ustat(kernel, x, degree=degree, diagonal=True)
    assert fit.params["V"] == pytest.approx(kernel(*np.meshgrid(*[x] * degree)).mean())
    additive = tc.ustat(lambda first, *_: first, x, degree=degree, diagonal=True)
    assert tc.bootstrap(additive, draws=39, seed=0).se["V"] == pytest.approx(x.std(ddof=1) / 3)


@pytest.mark.parametrize("kind", [2, 3, "two samples"])
def test_the_note_on_degeneracy_appears_when_the_effects_are_below_the_threshold(kind):
    x, y = np.split(np.random.default_rng(0).normal(size=44), [24])
    x, y, noted = x - x.mean(), y - y.mean(), []
    for mean in np.linspace(0.2, 1.2, 21):
        samples, degree = ([x + mean, y + mean], 2) if kind == "two samples" else ([x + mean], kind)
        with warnings.catch_warnings(action="ignore"):
            fit = tc.ustat(lambda a, b, *_: a * b, *samples, degree=degree)
        parts = components_of(fit, False, [])
        raw = parts.raw()[:, 0, 0]
        net, mains = parts.unmix @ raw, slice(len(samples))
        kappa = np.log([20, 24] if kind == "two samples" else 23)
        noted.append(any("variant='conservative'" in text for text in fit.notes))
        assert noted[-1] == (net[mains] < kappa * (raw - net)[mains]).all()
    assert noted[0] and not noted[-1]
