"""Choosing how to solve with the Hessian on ker J. No solver needs to know which way was chosen."""

from __future__ import annotations

from .kkt import DenseKkt, IterativeKkt, Kkt
from .sparse.kkt import SparseKkt
from .symmetric import Symmetric
from .system import LinearSystem

# Sizes of x up to which H is formed on ker J. With a dense J that is done at once for a step,
# and up to the second size for an eigenvalue, or after conjugate gradients have struggled.
_FEW_VARIABLES, _MAX_DENSE_VARIABLES = 400, 4000
# With many equations, factorising J has already cost as much as this many more variables will.
_VARIABLES_PER_ROW = 4
# Without a dense J, the basis of ker J has to be found first.
_FITS_UNFACTORISED = 500


def choose_kkt(system: LinearSystem, hessian: Symmetric) -> Kkt:
    """Return the cheapest form."""
    general = _without_sparsity(system, hessian)
    if system.is_dense and len(system.x) <= _FEW_VARIABLES:
        return general
    if (matrix := hessian.sparse) is None or (jacobian := system.as_sparse()) is None:
        return general
    sparse = SparseKkt(system, jacobian, matrix, general)
    return sparse if sparse.is_affordable else general


def _without_sparsity(system: LinearSystem, hessian: Symmetric) -> Kkt:
    m, n = len(system.value), len(system.x)
    dense = DenseKkt(system, hessian)
    if not system.is_dense:
        return IterativeKkt(system, hessian, None, dense if n <= _FITS_UNFACTORISED else None)
    if n > _MAX_DENSE_VARIABLES:
        return IterativeKkt(system, hessian, None, None)
    if n > _FEW_VARIABLES + _VARIABLES_PER_ROW * m:
        return IterativeKkt(system, hessian, dense, dense)
    return dense
