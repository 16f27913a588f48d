"""Training under `Stiefel` and `Sphere`: four matrix products a step, and no factorisation.

For a tall X of ``scale`` s, h = XᵀX/s² − I. With G = ∇f, λ = (XᵀG + GᵀX)/4 and r = G − 2Xλ/s². The
normal step X ← X − ½Xh is one Newton-Schulz iteration for the polar factor.

Only XᵀX, which measures h, needs full precision. An error in another product is relative to the
gradient or to h, and the normal step removes it, so those follow the user's matmul precision.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Sequence

import torch
from torch import Tensor

from ..constraints.base import list_names, unreachable
from ..constraints.quadratic import QuadraticTerm
from ..utils.context import FullPrecision
from ..utils.vectors import to_real, working_dtype
from .storage import MIN_PANEL_WIDTH, Packed, storage_of
from .update import Routine, Update


class OrthogonalUpdate(Update):
    """All the blocks (matrices or vectors) of one term, stepped as one stack.

    A trial point is accepted if ‖h²‖ ≤ R². That holds on all of C and gives the same bound on
    σ_min, but does not tighten as a matrix grows. The normal step leaves ‖−¾h² + ¼h³‖ < R² < R.

    On the CPU a read is free, so `finish` shortens only if it must. On an accelerator it always
    computes the shortened step and selects, which takes four more products and no wait.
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
        x = self._storage.weights()
        norms = self._algebra.norms(self._value(x))
        if self.is_skipped is not None:
            with FullPrecision():
                nearest = self._algebra.orthonormalize_without_reads(x)
            stays = (norms <= self._radius) | nearest.isnan()
            stays = stays if self.is_idle is None else stays | self.is_idle
            self._storage.write(torch.where(stays, x, nearest))
            return self._storage.weights()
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
            self._last_jvp.store(jvp, self.is_skipped)
        else:
            self._last_jvp = self._keep(self._last_jvp, jvp)
        if self.restored and self._start is not None:
            self.directions = [r.clone() for r in self.directions]  # Writing reuses their buffer.
            self._storage.write(self._start)

    def finish(self) -> Routine:
        h = self._value(y := self._storage.weights())
        if self.can_read:
            yield from self._finish_on_host(y, h, (yield self._algebra.largest(h)))
        else:
            self._finish_without_reads(y, h)

    def _take_start(self) -> Tensor:
        """Return the start, and release what the step has held."""
        start, self._start, self.directions = self._start, None, ()
        assert start is not None
        return start

    def _finish_on_host(self, y: Tensor, h: Tensor, size: float) -> Routine:
        """``size`` is the largest ‖h‖ at the trial point y."""
        algebra, start = self._algebra, self._take_start()
        if not size <= self._radius:
            sizes = algebra.spectral_bounds(h)
            if not (size := (yield sizes.max())) <= self._radius:
                y, h = yield from self._shortened_on_host(start, y, h, sizes)
                size = self._radius
        elif size <= self._negligible:
            self._goal()
            return
        self._storage.write(self._corrected(y, h, size))

    def _finish_without_reads(self, y: Tensor, h: Tensor) -> None:
        """Take the same step. A block that is outside C before and after it stays as it was."""
        algebra, h0 = self._algebra, self._value(x := self._take_start())
        is_negligible, sizes = algebra.largest(h) <= self._negligible, algebra.spectral_bounds(h)
        is_outside = ~((algebra.norms(h0) <= self._radius) | (sizes <= self._radius))
        y, h, is_dropped = self._shortened(x, h0, y, h, sizes)
        y = self._corrected(y, h.masked_fill_(is_negligible, 0), self._radius)
        stays = is_outside if self.is_skipped is None else is_outside | self.is_skipped
        self._storage.write(torch.where(stays, x, y))
        self._note_faults(is_dropped, is_outside.any())

    def violation(self) -> float:
        return self._algebra.largest(self._value(self._storage.weights())).item()

    def restoration(self) -> Callable[[], None]:
        x = self._nearest(self._storage.weights())
        return lambda: self._storage.write(x)

    def _value(self, x: Tensor) -> Tensor:
        with FullPrecision():
            return self._algebra.value(x)

    def _corrected(self, y: Tensor, h: Tensor, size: float) -> Tensor:
        """Take one normal step, or as many as the tolerance needs. ``size`` bounds ‖h²‖^½."""
        algebra, goal = self._algebra, self._goal()
        while not self._needs_one_step(size):
            y, size = algebra.cubic_step(y, h), size**3
            if size > goal:
                h = self._value(y)
                size = min(size, algebra.largest(h).item()) if self.can_read else size
            if size <= goal:
                return y
        algebra.normal_step_(y, h)
        return y

    def _needs_one_step(self, size: float) -> bool:
        return not size * size * (0.75 + 0.25 * size) > self._goal()

    def _goal(self) -> float:
        """Return the ‖h‖ to aim for, less the rounding error. Set ``floor`` if that is too low."""
        target = min(self.term.radius, math.inf if (given := self.tolerance) is None else given)
        self.floor = self._floor if target < self._floor else None
        return max(target - self._floor, self._floor / 4)

    def _shortened_on_host(
        self, x: Tensor, y: Tensor, h: Tensor, sizes: Tensor
    ) -> Generator[Tensor, float, tuple[Tensor, Tensor]]:
        norms = self._algebra.norms(h0 := self._value(x))
        if not (yield norms.max()) <= self._radius:  # The weights were changed through .data.
            step = y - x
            self._storage.write(x)
            h0 = self._value(x := self._restore_outside(x, norms))
            sizes = self._algebra.spectral_bounds(h := self._value(y := x + step))
        y, h, is_dropped = self._shortened(x, h0, y, h, sizes)
        self.dropped = bool((yield is_dropped.to(norms)))
        return y, h

    def _shortened(
        self, x: Tensor, h0: Tensor, y: Tensor, h: Tensor, sizes: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Shorten the step of each block that is not accepted, until all its points are.

        ``sizes`` holds each ‖h²‖^½ at y. Return the new y and h, and whether a step was NaN or inf.

        With y = x + le, h(x + te) = h₀ + tA + t²B exactly. Writing A or B in terms of h(y), the
        triangle inequality gives two quadratic bounds in t, so there is no line search.
        """
        algebra, step = self._algebra, y - x
        norms, length = algebra.norms(h0), algebra.peaks(step)
        e = step.div_(length).nan_to_num_(0.0, 0.0, 0.0)
        linear, quadratic = algebra.cross(x, e), algebra.unscaled(algebra.gram(e))
        a, b, slope = algebra.norms(linear), algebra.norms(quadratic), (sizes - norms) / length
        slack = (self._radius - norms).clamp_min_(0)
        without_b = _first_root(a, b.fmin((slope - a) / length), slack)
        without_a = _first_root(slope + b * length, -b, slack)
        t = without_b.fmax(without_a).minimum(length).nan_to_num_(0.0, 0.0, 0.0)
        passes, shorter_h = sizes <= self._radius, h0 + t * (linear + t * quadratic)
        y, h = torch.where(passes, y, x + t * e), torch.where(passes, h, shorter_h)
        return y, h, ~length.max().isfinite()

    def _restore_outside(self, x: Tensor, norms: Tensor) -> Tensor:
        inside = norms <= self._radius
        restored = torch.where(inside, x, self._nearest(x))
        self.restored = self._names(~inside)
        return restored

    def _nearest(self, x: Tensor) -> Tensor:
        with FullPrecision():
            x = self._algebra.orthonormalize(x)
        norms = self._algebra.norms(self._value(x))
        if (failed := ~(norms <= self._algebra.feasible_level(self.term.variables.dtype))).any():
            raise unreachable(list_names(self._names(failed)), norms.max().item())
        return x

    def _names(self, blocks: Tensor) -> list[str]:
        """Return the names of the parameters that own a marked block."""
        named_params = self.term.named_params
        marks = self._algebra.leave(blocks).reshape(len(named_params), -1).any(1).tolist()
        return [named.name for named, mark in zip(named_params, marks, strict=True) if mark]


def _first_root(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """Return the least t ≥ 0 with at + bt² = c."""
    return 2 * c / (a + (a * a + 4 * b * c).sqrt())
