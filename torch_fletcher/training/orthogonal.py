"""Training under `Stiefel` and `Sphere`: four matrix products a step, and no factorisation.

For a tall X of ``scale`` s, h = XᵀX/s² − I. With G = ∇f, λ = (XᵀG + GᵀX)/4 and r = G − 2Xλ/s². The
normal step X ← X − ½Xh is one Newton-Schulz iteration for the polar factor.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Sequence

import torch
from torch import Tensor

from ..constraints.base import list_names, unreachable
from ..constraints.quadratic import QuadraticTerm
from ..utils.vectors import to_real, working_dtype
from .storage import MIN_PANEL_WIDTH, Packed, storage_of
from .update import Routine, Update


class OrthogonalUpdate(Update):
    """All the blocks (matrices or vectors) of one term, stepped as one stack.

    A trial point is accepted if ‖h²‖ ≤ R². That holds on all of C and gives the same bound on
    σ_min, but does not tighten as a matrix grows. The normal step leaves ‖−¾h² + ¼h³‖ < R² < R.
    """

    term: QuadraticTerm
    can_fail = False

    def __init__(self, term: QuadraticTerm) -> None:
        super().__init__(term)
        self._storage = storage_of(term)
        self._algebra = self._storage.algebra
        self._floor = term.floor
        self._negligible = self._algebra.floor(term.variables.dtype)
        self._radius = max(term.radius, term.floor)
        self._start: Tensor | None = None
        #: J∇f, which is λ but for a factor: of the step under way, and of the last one taken.
        self._jvp: Tensor | None = None
        self._last_jvp: Tensor | Packed | None = None

    def prefer(self, *, memory: bool) -> None:
        """Either pack the multipliers, which can be as large as the weights, or keep a buffer."""
        self._storage.keeps_buffer, order = not memory, self._algebra.order
        count, *block = self.term.shape
        if memory and order > MIN_PANEL_WIDTH and 4 * order * order > math.prod(block):
            weight = self._storage.params[0]
            shape = self._algebra.stored_shape((count, order, order))
            self._last_jvp = Packed(shape, working_dtype(weight.dtype), weight.device)

    def check_start(self) -> Routine:
        yield from self._checked_start()

    def _checked_start(self) -> Generator[Tensor, float, Tensor]:
        algebra, x = self._algebra, self._storage.weights()
        norms = algebra.norms(algebra.value(x))
        return x if (yield norms.max()) <= self._radius else self._restore_outside(x, norms)

    def project(self, gradients: Sequence[Tensor], check_start: bool) -> Routine:
        self.restored = []
        x = (yield from self._checked_start()) if check_start else self._storage.weights()
        self._jvp, self.directions = self._decompose(x, gradients)
        self._start = x.clone() if len(gradients) == 1 else x

    def probe(self) -> Tensor:
        assert self._jvp is not None
        return self._jvp.sum().real if self._jvp.is_complex() else self._jvp.sum()

    def multipliers(self) -> list[tuple[int, Tensor]]:
        jvp = self._last_jvp.whole() if isinstance(self._last_jvp, Packed) else self._last_jvp
        assert jvp is not None
        return self.term.shaped(to_real(self._algebra.leave(jvp) * (self._algebra.scale**2 / 4)))

    def tangent(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        assert self._start is not None
        return self._decompose(self._start, tensors)[1]

    def _decompose(self, x: Tensor, tensors: Sequence[Tensor]) -> tuple[Tensor, Sequence[Tensor]]:
        """Return Jv, and v's tangent component for each parameter. For v = ∇f: 4λ/s², and r."""
        # The paper's approximate multipliers take JJᵀ = 4I/s² at scale s, exact on the manifold.
        algebra, v = self._algebra, self._storage.read(tensors)
        jvp = algebra.cross(x, v)
        return jvp, self._storage.like_params(algebra.add_product(v, x, jvp, -0.5))

    def begin(self) -> None:
        jvp, self._jvp = self._jvp, None
        assert jvp is not None
        if isinstance(self._last_jvp, Packed):
            self._last_jvp.store(jvp)
        else:
            self._last_jvp = jvp
        if self.restored and self._start is not None:
            self.directions = [r.clone() for r in self.directions]  # Writing reuses their buffer.
            self._storage.write(self._start)

    def finish(self) -> Routine:
        algebra, start, y = self._algebra, self._start, self._storage.weights()
        assert start is not None
        self._start, self.directions = None, ()
        h = algebra.value(y)
        size = yield algebra.largest(h)
        if not size <= self._radius:
            bounds = algebra.spectral_bounds(h)
            if not (size := (yield bounds.max())) <= self._radius:
                y, h = yield from self._shorten(start, y, h, bounds <= self._radius)
                size = self._radius
        elif size <= self._negligible:
            self._goal()
            return
        yield from self._normal_steps(y, h, size)

    def violation(self) -> float:
        h = self._algebra.value(self._storage.weights())
        return self._algebra.largest(h).item()

    def restoration(self) -> Callable[[], None]:
        x = self._nearest(self._storage.weights())
        return lambda: self._storage.write(x)

    def _normal_steps(self, y: Tensor, h: Tensor, size: float) -> Routine:
        """Take one normal step, or as many as the tolerance needs. ``size`` bounds ‖h²‖^½."""
        algebra, goal = self._algebra, self._goal()
        while size * size * (0.75 + 0.25 * size) > goal:
            y, size = algebra.cubic_step(y, h), size**3
            if size > goal:
                h = algebra.value(y)
                size = min(size, (yield algebra.largest(h)))
            if size <= goal:
                break
        else:
            algebra.normal_step_(y, h)
        self._storage.write(y)

    def _goal(self) -> float:
        """Return the ‖h‖ to aim for, less the rounding error. Set ``floor`` if that is too low."""
        target = min(self.term.radius, math.inf if (given := self.tolerance) is None else given)
        self.floor = self._floor if target < self._floor else None
        return max(target - self._floor, self._floor / 4)

    def _shorten(
        self, x: Tensor, y: Tensor, h: Tensor, passes: Tensor
    ) -> Generator[Tensor, float, tuple[Tensor, Tensor]]:
        """Shorten the step of each block not in ``passes``, until all its points are accepted.

        Along the direction e, h(x + te) = h₀ + tA + t²B exactly. The triangle inequality turns
        the test into a quadratic in t, so there is no line search. Return the new y and h.
        """
        algebra, step = self._algebra, y - x
        h0 = algebra.value(x)
        norms = algebra.norms(h0)
        if not (yield norms.max()) <= self._radius:  # The weights were changed through .data.
            y = y.clone()
            self._storage.write(x)
            x = self._restore_outside(x, norms)
            h0 = algebra.value(x)
            norms = algebra.norms(h0)
        peaks = algebra.peaks(step)
        self.dropped = not math.isfinite((yield peaks.max()))
        e = torch.nan_to_num(step / peaks, 0.0, 0.0, 0.0)
        linear, quadratic = algebra.cross(x, e), algebra.unscaled(algebra.gram(e))
        a, b = algebra.spectral_bounds(linear), algebra.spectral_bounds(quadratic)
        slack = (self._radius - norms).clamp_min(0)
        t = torch.minimum(2 * slack / (a + (a * a + 4 * b * slack).sqrt()), peaks)
        t = torch.nan_to_num(t, 0.0, 0.0, 0.0)
        shorter_h = h0 + t * (linear + t * quadratic)
        return torch.where(passes, y, x + t * e), torch.where(passes, h, shorter_h)

    def _restore_outside(self, x: Tensor, norms: Tensor) -> Tensor:
        inside = norms <= self._radius
        restored = torch.where(inside, x, self._nearest(x))
        self.restored = self._names(~inside)
        return restored

    def _nearest(self, x: Tensor) -> Tensor:
        x = self._algebra.orthonormalize(x)
        norms = self._algebra.norms(self._algebra.value(x))
        if (failed := ~(norms <= self._algebra.feasible_level(self.term.variables.dtype))).any():
            raise unreachable(list_names(self._names(failed)), norms.max().item())
        return x

    def _names(self, blocks: Tensor) -> list[str]:
        """Return the names of the parameters that own a marked block."""
        named_params = self.term.named_params
        marks = self._algebra.leave(blocks).reshape(len(named_params), -1).any(1).tolist()
        return [named.name for named, mark in zip(named_params, marks, strict=True) if mark]
