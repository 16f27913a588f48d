"""Each form of a Jacobian, and each way to its normal equations, against the plain matrix."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_fletcher.linalg import formed, normal_equations
from torch_fletcher.linalg.costs import TooLarge
from torch_fletcher.linalg.formed import DenseJacobian, FactoredJacobian, Factors, Submatrix
from torch_fletcher.linalg.normal_equations import NormalEquations

from ..helpers import randn

shapes = st.tuples(st.integers(1, 3), st.integers(1, 9), st.integers(1, 9))


@given(st.integers(0, 1000), st.lists(shapes, min_size=1, max_size=3), st.booleans())
def test_factors_and_submatrices_act_as_their_matrix(seed, sizes, has_metric):
    torch.manual_seed(seed)
    factors = [Factors(randn(5, t, p), randn(5, t, q)) for t, p, q in sizes]
    matrix = torch.cat([torch.einsum("mtp,mtq->mpq", *pair).flatten(1) for pair in factors], 1)
    rows, free = torch.tensor([0, 2, 3]), torch.rand(matrix.shape[1]) < 0.7
    metric = randn(matrix.shape[1]).exp() if has_metric else None
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(formed, "_SLAB_ENTRIES", 40)
        whole = FactoredJacobian(factors)
        for ours, plain in [
            (whole, matrix),
            (Submatrix(whole, rows), matrix[rows]),
            (Submatrix(DenseJacobian(matrix), rows, free), matrix[rows] * free),
        ]:
            v, w = randn(plain.shape[1]), randn(len(plain))
            assert_close(
                [ours.as_matrix(), ours.jvp(v), ours.vjp(w)], [plain, plain @ v, w @ plain]
            )
            gram = plain * (1 if metric is None else metric) @ plain.T
            assert_close(torch.from_numpy(ours.gram(metric)), gram)


@pytest.mark.parametrize("rank", [3, 70])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_low_rank_is_found_without_the_whole_gram_matrix(rank, dtype, monkeypatch):
    monkeypatch.setattr(normal_equations, "MAX_ORDER", 0)
    matrix, metric, v = randn(400, rank) @ randn(rank, 150), randn(150).exp(), randn(150)
    matrix *= torch.logspace(-4, 4, 400)[:, None]
    system = NormalEquations(DenseJacobian(matrix.to(dtype)), metric.to(dtype), may_refuse=True)
    scaled = torch.nn.functional.normalize(matrix * metric.sqrt(), eps=0)
    expected = metric.sqrt() * (torch.linalg.pinv(scaled, rtol=1e-9) @ scaled @ (v / metric.sqrt()))
    assert len(system.values) == rank and system.has_clear_rank
    assert_close(system.pinv_product((matrix @ v).to(dtype)).double(), expected, rtol=0, atol=1e-3)


def test_a_full_rank_is_not_cut_short(monkeypatch):
    jacobian = DenseJacobian(randn(200, 300))
    assert len(NormalEquations(jacobian).values) == 200
    monkeypatch.setattr(normal_equations, "MAX_ORDER", 199)
    with pytest.raises(TooLarge, match="lagrangian"):
        NormalEquations(jacobian, may_refuse=True)


def test_the_trust_region_step_is_levenberg_marquardts():
    matrix, h = randn(4, 7) * torch.logspace(-2, 1, 4)[:, None], randn(4)
    expected = -matrix.T @ torch.linalg.solve(matrix @ matrix.T + 0.3 * torch.eye(4), h)
    step = NormalEquations(DenseJacobian(matrix)).trust_region_step(h, expected.norm().item())
    assert_close(step, expected, rtol=0, atol=3e-3 * expected.norm().item())
