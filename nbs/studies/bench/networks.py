"""The bootstrap on nodes and in many dimensions, and subgraphs in a large sparse graph."""

import time
from functools import partial
from itertools import combinations, product

import numpy as np
import pandas as pd
from harness import Case, Timed, products
from scipy import sparse

import twoclust as tc

DRAWS = 9999


def dyads(n: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    return x[:, None] + x + rng.normal(size=(n, n))


def graph(n: int) -> sparse.csr_array:
    "A graph with log-normal expected degrees and exactly ten edges for each node."
    rng = np.random.default_rng(0)
    weights = rng.lognormal(sigma=0.75, size=n)
    ends = np.sort(rng.choice(n, (11 * n, 2), p=weights / weights.sum()), axis=1)
    i, j = rng.permutation(np.unique(ends[ends[:, 0] < ends[:, 1]], axis=0))[: 10 * n].T
    upper = sparse.csr_array((np.ones(10 * n), (i, j)), (n, n))
    return upper + upper.T


def rows() -> pd.DataFrame:
    "200,000 rows, with ids for four dimensions and for three of 20,000 nodes."
    rng, n = np.random.default_rng(0), 200_000
    table = pd.DataFrame(rng.integers(0, [2000, 2000, 50, 20_000], (n, 4)), columns=list("abti"))
    table["j"] = (table.i + rng.integers(1, 20_000, n)) % 20_000
    table[["x", "y"]] = rng.normal(size=(n, 2))
    table["s"], table["k"] = rng.integers(0, [10, 19_998], (n, 2)).T
    for taken in np.sort(table[["i", "j"]]).T:  # so that the three nodes differ
        table["k"] += table.k >= taken
    return table


def intervals(ids: dict, draws: int, table: pd.DataFrame) -> Timed:
    "The time of the fit and 9,999 draws. If fewer are drawn, the set-up is scaled up too."
    start = time.perf_counter()
    tc.bootstrap(tc.ols("y ~ x", table, **ids), draws=draws, seed=0).conf_int()
    return Timed((time.perf_counter() - start) * DRAWS / draws)


def product_seconds(keys: np.ndarray, dropped: list[int]) -> float:
    """One product of scipy's for 9,999 draws of two coefficients, at its best block size.

    The matrix has an entry for each row of `keys` and each of its `dropped` places. The index in
    that place is the column, and the others make the row. Empty rows are left out.
    """
    remaining = np.vstack([np.delete(keys, place, axis=1) for place in dropped])
    places = np.unique(remaining, axis=0, return_inverse=True)[1], keys[:, dropped].T.ravel()
    matrix, seconds = sparse.csr_array((np.ones(len(remaining), np.float32), places)), []
    for draws in 3 * [16, 32, 64, 128]:
        block = np.ones((matrix.shape[1], draws), np.float32)
        start = time.perf_counter()
        matrix @ block
        seconds.append((time.perf_counter() - start) * 2 * DRAWS / draws)
    return min(seconds)


def sparse_products(ids: dict, studentised: bool, table: pd.DataFrame) -> Timed:
    """A floor: float32 products with the filled cells of each component of two or more indices.

    The mean of a draw needs one for each component, and we time the quickest. To studentise, a draw
    needs one for each population in the component, and one more with the squares.
    """
    nodes, clusters = np.sort(table[ids.get("nodes", [])]), ids.get("cluster", [])
    total = 0.0
    for m, count in product(range(nodes.shape[1] + 1), range(len(clusters) + 1)):
        for names in combinations(clusters, count) if m + count > 1 else ():
            sets = combinations(range(nodes.shape[1]), m)
            cells = np.vstack([np.c_[nodes[:, places], table[list(names)]] for places in sets])
            keys = np.unique(cells.astype(int), axis=0)
            crossed = [product_seconds(keys, [place]) for place in range(m, m + count)]
            any_node = [product_seconds(keys, list(range(m)))] if m else []
            one_node = [product_seconds(keys, [0])] if m else []  # meets each cell once
            total += min(crossed + one_node) + studentised * sum(crossed + any_node)
    return Timed(total)


def census(A: sparse.csr_array) -> dict:
    import networkx as nx

    return nx.triadic_census(nx.DiGraph(A))


def arcs(n: int) -> sparse.csr_array:
    "A directed graph: each edge of `graph` keeps each of its directions with probability 0.6."
    A = graph(n)
    A.data = 1.0 * (np.random.default_rng(1).random(A.nnz) < 0.6)
    A.eliminate_zeros()
    return A


CASES = [
    Case(
        "Dyadic bootstrap, 9,999 draws",
        f"{n:,} nodes",
        lambda n=n: dyads(n),
        {
            "twoclust": lambda Y: tc.bootstrap(tc.mean(Y, polyadic=True), seed=0).conf_int(),
            "two matrix products": partial(products, 2),
        },
    )
    for n in (1000, 3162)
] + [
    Case(
        f"Triangle density with an interval, {draws:,} draws",
        f"{n:,} nodes, {10 * n:,} edges",
        lambda n=n: graph(n),
        {
            "twoclust": lambda A, draws=draws: tc.bootstrap(
                tc.subgraph_density(A, "triangle"), draws=draws, seed=0
            ).conf_int()
        },
    )
    for n, draws in [(10_000, DRAWS), (100_000, 999)]
]
CASES += [
    Case(
        "Default bootstrap of a regression, 2 coefficients",
        f"200,000 rows, {size}" + f" (scaled up from {draws:,} draws)" * (draws < DRAWS),
        rows,
        {
            "twoclust": partial(intervals, ids, draws),
            "its sparse products": partial(sparse_products, ids, True),
            "one product for each component": partial(sparse_products, ids, False),
            "tc.analytic": lambda table, ids=ids: tc.analytic(tc.ols("y ~ x", table, **ids)),
        },
    )
    for size, ids, draws in [
        ("2,000 × 2,000 × 50", {"cluster": ["a", "b", "t"]}, DRAWS),
        ("20,000 nodes", {"nodes": ["i", "j"]}, DRAWS),
        ("20,000 nodes × 50 periods", {"nodes": ["i", "j"], "cluster": ["t"]}, DRAWS),
        ("triples of 20,000 nodes", {"nodes": ["i", "j", "k"]}, DRAWS),
        ("2,000 × 2,000 × 50 × 10", {"cluster": ["a", "b", "t", "s"]}, 1280),
    ]
]
CASES += [
    Case(
        "The sixteen triads, with their components",
        "2,000 nodes, 24,000 arcs",
        partial(arcs, 2000),
        {"twoclust": lambda A: tc.subgraph_density(A, "triads"), "networkx, counts only": census},
    ),
    Case(
        "Four-cycle density with an analytic interval",
        "10,000 nodes, 100,000 edges",
        partial(graph, 10_000),
        {"twoclust": lambda A: tc.analytic(tc.subgraph_density(A, "four-cycle")).conf_int()},
    ),
]
