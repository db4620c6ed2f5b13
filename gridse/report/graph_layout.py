"""Places for the buses of a grid that has few coordinates or none."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian, shortest_path
from scipy.sparse.linalg import spsolve
from scipy.spatial.distance import cdist

from gridse.linalg.arrays import Array

_PIVOTS, _MOST_TO_RELAX = 40, 500


def placed(given: Array, ends: Array) -> tuple[Array, bool]:
    """(n, 2) places, and whether they are the given ones; `ends` is (branches, 2) bus positions.

    A few buses with no place go between their neighbours. Otherwise the graph is laid out.
    """
    n, known = len(given), np.isfinite(given).all(axis=1)
    links = sparse.coo_array((np.ones(len(ends)), tuple(ends.T.astype(np.int32))), (n, n)).tocsr()
    links = ((links + links.T) > 0).astype(float)
    island = connected_components(links)[1]
    distinct = len(np.unique(given[known], axis=0))
    if known.mean() < 0.7 or distinct < 0.3 * n or distinct < 2 or {*island} - {*island[known]}:
        return _laid_out(links), False
    xy = given.copy()
    if not known.all():
        pull = sparse.csr_array(laplacian(links))[~known]
        xy[~known] = spsolve(pull[:, ~known], -pull[:, known] @ given[known]).reshape(-1, 2)
    return xy, True


def _laid_out(links: sparse.csr_array) -> Array:
    """Distances on the page follow those along the branches.

    Brandes and Pich's pivot scaling gives a start, which stress majorisation refines.
    """
    n = links.shape[0]
    if n < 3:
        return np.column_stack([np.arange(n), np.zeros(n)])
    rows = [_hops(links, 0)]
    while len(rows) < min(_PIVOTS, n):
        rows.append(_hops(links, int(np.min(rows, axis=0).argmax())))
    squares = np.transpose(rows) ** 2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    directions, sizes, _ = np.linalg.svd(squares, full_matrices=False)
    xy = directions[:, :2] * np.sqrt(sizes[:2])
    xy *= np.max(rows) / np.ptp(xy[:, 0])
    xy += np.random.default_rng(0).normal(0, 0.15, xy.shape)  # Twin leaves would coincide.
    return _relaxed(xy, _hops(links, None)) if n <= _MOST_TO_RELAX else xy


def _hops(links: sparse.csr_array, source: int | None) -> Array:
    hops = shortest_path(links, "D", unweighted=True, indices=source)
    return np.where(np.isinf(hops), hops[np.isfinite(hops)].max() + 2, hops)


def _relaxed(xy: Array, hops: Array) -> Array:
    """Lower the sum over all pairs of (distance / hops - 1)^2."""
    inverse = np.divide(1.0, hops, out=np.zeros_like(hops), where=hops > 0)
    solve = np.linalg.inv(laplacian(inverse**2) + 1 / len(xy))
    for _ in range(60):
        xy = solve @ (laplacian(inverse / np.maximum(cdist(xy, xy), 1e-9)) @ xy)
    return xy
