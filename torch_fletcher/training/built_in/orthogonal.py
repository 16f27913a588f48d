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

from ...terms.quadratic import QuadraticTerm
from ...terms.term import list_names, unreachable
from ...utils.context import FullPrecision
from ...utils.vectors import to_real, working_dtype
from ..update import Routine, Update
from .storage import MIN_PANEL_WIDTH, Packed, storage_of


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
        algebra, h = self._algebra, self._value(y := self._storage.weights())
        if self.can_read:
            yield from self._finish_on_host(y, h, (yield algebra.largest(h)))
        else:
            self._note_faults(*self._shorten_and_correct(y, h, algebra.spectral_bounds(h)))

    def _finish_on_host(self, y: Tensor, h: Tensor, size: float) -> Routine:
        """``size`` is the largest ‖h‖ at the trial point y."""
        self.directions = ()
        if size <= self._negligible:
            self._goal()
        elif size <= self._radius:
            self._correct(y, h, size)
        else:
            yield from self._finish_long_step(y, h, self._algebra.spectral_bounds(h))
        self._start = None

    def _finish_long_step(self, y: Tensor, h: Tensor, sizes: Tensor) -> Routine:
        if (size := (yield sizes.max())) <= self._radius:
            return self._correct(y, h, size)
        is_dropped, is_outside = self._shorten_and_correct(y, h, sizes)
        self.dropped = bool((yield is_dropped.to(sizes)))
        if (yield is_outside.to(sizes)):  # The weights were changed through .data.
            x = self._storage.weights()
            self._storage.write(self._restore_outside(x, self._algebra.norms(self._value(x))))

    def _shorten_and_correct(self, y: Tensor, h: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        """Finish the step with no branch. ``sizes`` holds each ‖h²‖^½ at the trial point y.

        A block that is not accepted goes back to the start, and from there as far as is safe.
        Return whether some block's step was NaN or inf, and whether some start was outside C. Such
        a block stays at its start.
        """
        algebra, x = self._algebra, self._start
        assert x is not None
        self._start, self.directions = None, ()
        norms, is_cut = algebra.norms(h0 := self._value(x)), ~(sizes <= self._radius)
        is_outside = is_cut & ~(norms <= self._radius)
        stays = is_outside if self.is_skipped is None else is_outside | self.is_skipped
        is_final = stays | (algebra.largest(h) <= self._negligible)
        length = algebra.peaks(step := y - x)
        torch.where(is_cut | stays, x, y, out=y)
        torch.where(is_cut | stays, h0, h, out=h)
        del x, h0
        e = step.div_(length).nan_to_num_(0.0, 0.0, 0.0)
        linear, quadratic = algebra.cross(y, e), algebra.unscaled(algebra.gram(e))
        a, b, slack = algebra.norms(linear), algebra.norms(quadratic), self._radius - norms
        t = _safe_length(a, b, sizes - norms, length, slack).where(is_cut & ~stays, 0.0)
        y.addcmul_(e, t)
        h.addcmul_(linear.addcmul_(quadratic, t), t)
        self._correct(y, h, self._radius, is_final)
        return ~length.max().isfinite(), is_outside.any()

    def violation(self) -> float:
        return self._algebra.largest(self._value(self._storage.weights())).item()

    def restoration(self) -> Callable[[], None]:
        x = self._nearest(self._storage.weights())
        return lambda: self._storage.write(x)

    def _value(self, x: Tensor) -> Tensor:
        if self._algebra.is_entrywise:
            return self._algebra.value(x)
        with FullPrecision():
            return self._algebra.value(x)

    def _correct(self, y: Tensor, h: Tensor, size: float, is_final: Tensor | None = None) -> None:
        """Write y after one normal step, or as many as the tolerance needs.

        ``size`` bounds ‖h²‖^½. The blocks that are marked ``is_final`` do not move.
        """
        algebra, goal = self._algebra, self._goal()
        while True:
            h = h if is_final is None else h.masked_fill_(is_final, 0)
            if self._needs_one_step(size):
                algebra.normal_step_(y, h)
                break
            y, size = algebra.cubic_step(y, h), size**3
            if size > goal:
                h = self._value(y)
                size = min(size, algebra.largest(h).item()) if self.can_read else size
            if size <= goal:
                break
        self._storage.write(y)

    def _needs_one_step(self, size: float) -> bool:
        return not size * size * (0.75 + 0.25 * size) > self._goal()

    def _goal(self) -> float:
        """Return the ‖h‖ to aim for, less the rounding error. Set ``floor`` if that is too low."""
        target = min(self.term.radius, math.inf if (given := self.tolerance) is None else given)
        self.floor = self._floor if target < self._floor else None
        return max(target - self._floor, self._floor / 4)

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


def _safe_length(a: Tensor, b: Tensor, rise: Tensor, length: Tensor, slack: Tensor) -> Tensor:
    """Return a t up to which the size of h(x + te) = h₀ + tA + t²B rises by at most ``slack``.

    a and b are the norms of A and B, and the size is known to ``rise`` by t = ``length``. Writing
    either A or B in terms of h there, the triangle inequality gives two quadratic bounds in t.
    """

    def first_root(linear: Tensor, quadratic: Tensor) -> Tensor:
        return 2 * slack / (linear + (linear * linear + 4 * quadratic * slack).sqrt())

    slope = rise / length
    without_b = first_root(a, b.fmin((slope - a) / length))
    without_a = first_root(slope + b * length, -b)
    return without_b.fmax(without_a).minimum(length).nan_to_num_(0.0, 0.0, 0.0)
