"""Patterns and entries from products alone, and solves with them, against dense linear algebra."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from torch.testing import assert_close

from torch_fletcher import minimize
from torch_fletcher.linalg.sparse import structure
from torch_fletcher.linalg.sparse.colouring import Products
from torch_fletcher.linalg.sparse.ldl import is_affordable
from torch_fletcher.linalg.sparse.matrix import Pattern, SparseMatrix
from torch_fletcher.linalg.sparse.normal_equations import SparseNormalEquations
from torch_fletcher.linalg.sparse.structure import Sparsity
from torch_fletcher.linalg.symmetric import Symmetric
from torch_fletcher.utils.rounding import rounding_of

from ..helpers import randn


class Counted:
    def __init__(self, array):
        self.matrix, self.count = torch.as_tensor(array), 0
        self.x = self.matrix.new_zeros(array.shape[1])
        self.products = Products(self.of(self.matrix), self.of(self.matrix.T), array.shape, self.x)

    def of(self, matrix):
        def apply(w):
            self.count += len(w) if w.ndim == 2 else 1
            return w @ matrix

        return apply

    def recovered(self, structure):
        found = structure.matrix(self.products, self.x, lambda _: self.products)
        return found and found.by_rows.toarray()


def scattered(random, m, n, long_rows=0, long_columns=0):
    a = random.standard_normal((m, n)) * (random.random((m, n)) < 3 / n)
    a[random.integers(m, size=long_rows)] = random.standard_normal((long_rows, n))
    a[:, random.integers(n, size=long_columns)] = random.standard_normal((m, long_columns))
    return a


def sparse(array):
    rows, columns = np.nonzero(array)
    return SparseMatrix(Pattern(rows, columns, array.shape), array[rows, columns])


few, sizes, seeds = st.integers(0, 3), st.integers(1, 300), st.integers(0, 10_000)


@given(seeds, sizes, sizes, few, few, st.sampled_from([np.float32, np.float64]))
@settings(max_examples=40)
def test_entries_are_exact_with_long_rows_and_columns(seed, m, n, rows, columns, dtype):
    random = np.random.default_rng(seed)
    a = (scattered(random, m, n, rows, columns) * 10 ** random.uniform(-6, 6, (m, 1))).astype(dtype)
    found = Counted(a).recovered(Sparsity())
    assert (found == a).all() if found is not None else np.count_nonzero(a) > 0.2 * a.size


@given(seeds, st.integers(20, 300), st.integers(2, 12))
@settings(max_examples=100)
def test_a_column_of_pure_rounding_may_show_in_some_probes_only(seed, m, n):
    """This happens with the differences of a constant, which Aᵀw sums in another order."""
    random = np.random.default_rng(seed)
    a = random.standard_normal((m, n))
    a[:, 0] = 0
    exact = Counted(a)

    def noisy_vjp(w):
        product = exact.products.vjp(w)
        product[..., 0] = torch.tensor(1e-17 * (random.random(w.shape[:-1]) < 0.3))
        return product

    products = exact.products._replace(vjp=noisy_vjp)
    found = Sparsity().matrix(products, exact.x, lambda _: products)
    assert_allclose(found.by_rows.toarray(), a, atol=1e-16)


def test_an_arrowhead_matrix_takes_few_products():
    a = np.eye(1500) + np.eye(1500, k=1)
    a[0], a[:, 7] = 1, 2
    structure, first, later = Sparsity(), Counted(a), Counted(a * np.arange(1.0, 2, 1 / 1500))
    assert (first.recovered(structure) == a).all() and first.count < 120
    assert (later.recovered(structure) == later.matrix.numpy()).all() and later.count <= 6


def test_a_dense_matrix_is_recognised_after_three_products():
    dense, structure = Counted(np.ones((300, 500))), Sparsity()
    assert dense.recovered(structure) is dense.recovered(structure) is None and dense.count == 3


@given(seeds, st.sampled_from([1.0, 1e-6]), st.sampled_from([1.0, 1e-10]))
@settings(max_examples=25)
def test_an_entry_that_appears_later_is_found(seed, size, row_size):
    random, structure = np.random.default_rng(seed), Sparsity()
    a, (i, j) = scattered(random, 60, 80) + np.eye(60, 80), random.integers(60, size=2)
    a[i] *= row_size
    Counted(a.copy()).recovered(structure)
    a[i, j] += size * row_size
    assert (Counted(a).recovered(structure) == a).all()


@given(seeds, few, st.sampled_from([0, 1, 15]))
@settings(max_examples=25)
def test_projections_match_the_pseudo_inverse(seed, long_columns, repeats):
    random = np.random.default_rng(seed)
    a = scattered(random, 60, 90, 1, long_columns) + 3 * np.eye(60, 90)
    a = np.r_[a, a[:repeats] - a[1 : repeats + 1]]
    a /= np.linalg.norm(a, axis=1, keepdims=True)
    equations, inverse = (
        SparseNormalEquations(sparse(a), rounding_of(torch.float64)),
        np.linalg.pinv(a),
    )
    v, w = random.standard_normal(90), random.standard_normal(len(a))
    tangent, multipliers, converged = equations.solve(v)
    assert converged and equations.is_redundant == bool(repeats)
    assert_allclose(tangent, v - inverse @ a @ v, atol=1e-11)
    assert_allclose(multipliers, v @ inverse, atol=1e-4 if repeats else 1e-10)
    assert_allclose(equations.solve(0 * v, w).x, inverse @ w, atol=1e-4 if repeats else 1e-10)


@pytest.mark.parametrize("gap", [1e-4, 1e-6, 1e-8])
def test_nearly_dependent_rows_are_both_met(gap):
    a = np.eye(50, 70) + np.eye(50, 70, k=1)
    a[1] = a[0] + gap * np.eye(70)[60]
    v = np.random.default_rng(0).standard_normal(70)
    tangent, _, converged = SparseNormalEquations(sparse(a), rounding_of(torch.float64)).solve(v)
    assert converged and abs(tangent[60]) < 1e-6 and np.abs(a @ tangent).max() < 1e-7


def test_excessive_fill_is_predicted_before_factorising():
    def lower(matrix):
        matrix = scipy.sparse.tril(matrix + matrix.T + scipy.sparse.eye(matrix.shape[0])).tocoo()
        return Pattern.gathered(matrix.row.astype(int), matrix.col.astype(int), matrix.shape)[0]

    def graph(ends):
        size = ends.shape[-1]
        rows = np.broadcast_to(np.arange(size), ends.shape).ravel()
        return scipy.sparse.coo_array((np.ones(ends.size), (rows, ends.ravel())), (size, size))

    assert is_affordable(lower(graph(np.arange(20_000) // 2)))  # A tree has no narrow band.
    assert not is_affordable(
        lower(graph(np.random.default_rng(0).integers(20_000, size=(3, 20_000))))
    )


def test_a_few_full_rows_on_many_variables_are_not_searched_for_a_pattern(monkeypatch):
    monkeypatch.setattr(structure, "find_pattern", None)
    matrix = randn(5, 250_000)
    result = minimize(lambda x: x @ x, torch.zeros(250_000).double(), lambda x: matrix @ x - 1)
    assert result.success
    assert_close(result.x, torch.linalg.solve(matrix @ matrix.T, torch.ones(5).double()) @ matrix)


@pytest.mark.parametrize("coupling", [0.0, 0.3])
def test_the_row_magnitudes_of_a_diagonal_operator_are_exact(coupling):
    matrix = (
        randn(200).diag() + coupling * torch.ones(199).diag(1) + coupling * torch.ones(199).diag(-1)
    )
    sizes = randn(200).exp()
    ratios = Symmetric(lambda v: v @ matrix).row_magnitudes(sizes) / (matrix.abs() @ sizes)
    assert torch.allclose(ratios, torch.ones_like(ratios)) == (not coupling)
    assert 0.1 < ratios.median() < 3
