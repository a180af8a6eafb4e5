"""Sparse matrices against dense ones."""

import math

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from sceam.linalg import _frontal, _fronts
from sceam.linalg._ordering import ranks
from sceam.linalg._quadratic_forms import quadratic_forms
from sceam.linalg._sparse_roots import shifted_root
from sceam.linalg._sparsity import find_sparsity, symmetric


def shuffled_band(seed, size=150):
    """With a border of full rows, and a part that is joined to nothing."""
    rng = np.random.default_rng(seed)
    distance = np.abs(np.subtract.outer(*np.tile(np.arange(size), (2, 1))))
    kept = (distance <= rng.integers(1, 7)) & (rng.random((size, size)) < 0.7)
    kept[: seed % 3] = True
    kept[-5:, :-5] = kept[:-5, -5:] = False
    matrix = np.triu(kept * rng.normal(size=(size, size)), 1)
    matrix += matrix.T
    matrix += np.diag((np.abs(matrix).sum(1) + 1) * rng.choice([-1, 1, 1], size))
    order = rng.permutation(size)
    return matrix[np.ix_(order, order)]


def factorised(matrix, library):
    rows, columns = np.nonzero(np.tril(matrix))
    pattern, size = symmetric(rows, columns, len(matrix)), len(matrix)
    order = ranks(pattern, np.full(size, np.nan), np.zeros(size, dtype=bool))
    fronts = _fronts.plan(pattern, *_fronts.best_steps(pattern, order))
    entries = matrix[rows, columns] / (1 + (rows == columns))
    panels = np.bincount(fronts.places(rows, columns), entries, math.prod(fronts.shape))
    panels[fronts.padding] = 0.5
    return fronts, _frontal.factorise(fronts.moves, panels.reshape(fronts.shape), library)


@pytest.mark.parametrize(("seed", "library"), [*((seed, _frontal.NUMPY) for seed in range(12)), (1, _frontal.JAX)])
def test_the_factor_gives_the_determinant_solutions_and_the_inverse(seed, library):
    matrix = shuffled_band(seed)
    fronts, factor = factorised(matrix, library)
    assert fronts.shape[1] < 40
    assert_allclose((np.prod(factor.signs), np.sum(factor.logdets)), np.linalg.slogdet(matrix))
    right, padded = np.cos(np.arange(len(matrix))), np.zeros(fronts.shape[::2])
    padded.flat[fronts.pivots] = right
    solved = np.ravel(_frontal.solve(fronts.moves, factor, padded, library))[fronts.pivots]
    assert_allclose(solved, np.linalg.solve(matrix, right), atol=1e-12)
    inverse = np.ravel(_frontal.selected_inverse(fronts.moves, jax.device_get(factor), library))
    assert_allclose(inverse[fronts.places(*np.nonzero(matrix))], np.linalg.inv(matrix)[matrix != 0], atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_quadratic_forms_need_no_entry_between_their_places(seed):
    matrix, rng = shuffled_band(seed), np.random.default_rng(seed)
    vectors = rng.normal(size=(20, 150)) * (rng.random((20, 150)) < 0.02)
    plain = np.exp(rng.normal(size=150)), np.full(150, np.nan), np.zeros(150, dtype=bool)
    found = quadratic_forms(scipy.sparse.csr_array(matrix), *plain, (*np.nonzero(vectors), vectors[vectors != 0]), 20)
    assert_allclose(found, np.diagonal(vectors @ np.linalg.solve(matrix, vectors.T)), atol=1e-12)


@pytest.mark.parametrize("size", [1, 5, 700, 20_000])
def test_probing_finds_each_entry_with_few_products(size):
    # Differences, whose entries cancel in any plain sum, and one full row.
    matrix = scipy.sparse.vstack(
        [scipy.sparse.eye_array(size) - scipy.sparse.eye_array(size, k=int(size > 1)), np.ones((1, size))]
    )
    matrix, counts = scipy.sparse.csr_array(matrix), []
    found = find_sparsity(lambda seeds: counts.append(seeds.shape[1]) or matrix @ seeds, size + 1, np.ones(size))
    assert np.flatnonzero(found.crowded).tolist() == [size] * (size > 256)
    expected = {(row, column) for row, column in zip(*matrix.nonzero(), strict=True) if not found.crowded[row]}
    assert set(zip(found.rows, found.columns, strict=True)) == expected
    assert sum(counts) < 1500


def test_a_root_needs_only_a_small_shift():
    matrix = shuffled_band(2)
    matrix -= np.eye(150) * (np.linalg.eigvalsh(matrix)[0] + 0.05)
    root, shift = shifted_root(scipy.sparse.csr_array(matrix), np.ones(150))
    assert_allclose(shift, 0.1)
    assert_allclose((root @ root.T).toarray(), matrix + np.diag(shift), atol=1e-9)
