"""Constrained optimization for PyTorch, on Fletcher's augmented Lagrangian.

The entry points are `FletcherOptimizer`, `minimize` and `constrain`. The algorithms are in:

* ``training/step.py``: the training step, which keeps Adam or SGD near the constraints.
* ``methods/gradient_eigenstep.py``: the paper's algorithm. It minimises Fletcher's augmented
  Lagrangian, which is in ``methods/penalty.py``.
* ``solver/loop.py``: the general solver, which runs any method and handles inequalities.
"""

from . import nn as nn  # Not in __all__, where a star import would hide torch.nn.
from ._compat import register_former_names
from .constraints.ball import Ball
from .constraints.bounds import Bounds, Simplex
from .constraints.constraint import Constraint
from .constraints.eigenvalues import EigenvalueBounds
from .constraints.function import Inequality
from .constraints.per_sample import PerSample
from .constraints.singular_values import SingularValueBounds
from .constraints.sphere import Sphere
from .constraints.stiefel import Stiefel
from .errors import (
    ConstraintError,
    FletcherError,
    FletcherWarning,
    InfeasibleError,
    NonFiniteError,
    StalledError,
)
from .functional import fletcher_penalty, minimize
from .nn import constrain
from .optimizer import FletcherOptimizer
from .results import BatchCertificate, BatchResult, Certificate, Result, Status, Step

__version__ = "0.4.0"

register_former_names()

__all__ = [
    "Ball",
    "BatchCertificate",
    "BatchResult",
    "Bounds",
    "Certificate",
    "Constraint",
    "ConstraintError",
    "EigenvalueBounds",
    "FletcherError",
    "FletcherOptimizer",
    "FletcherWarning",
    "Inequality",
    "InfeasibleError",
    "NonFiniteError",
    "PerSample",
    "Result",
    "Simplex",
    "SingularValueBounds",
    "Sphere",
    "StalledError",
    "Status",
    "Step",
    "Stiefel",
    "constrain",
    "fletcher_penalty",
    "minimize",
]
