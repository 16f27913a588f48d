"""Training under `Stiefel` and `Sphere`: four matrix products a step, and no factorisation.

For a tall X of ``scale`` s, h = XᵀX/s² − I. With G = ∇f, λ = (XᵀG + GᵀX)/4 and r = G − 2Xλ/s². The
correction X ← X − ½Xh is the *normal step*, as it is perpendicular to the constraint. It is one
Newton-Schulz iteration for the polar factor. The products themselves are in linalg/algebra.py.

Only XᵀX, which measures h, needs full precision. An error in another product is relative to the
gradient or to h, and the normal step removes it, so those follow the user's matmul precision.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...errors import FletcherError
from ...terms.quadratic import QuadraticTerm
from ...terms.term import list_names, unreachable
from ...utils.context import FullPrecision
from ...utils.vectors import to_real, working_dtype
from ..guard import Guard
from ..update import BuiltInUpdate
from .line_search import longest_step
from .storage import MIN_PANEL_WIDTH, Packed, storage_of

# A step that was too long is corrected until ‖h‖ is sure to be within this fraction of the radius.
_SHORTENED_GOAL = 0.1


class OrthogonalUpdate(BuiltInUpdate):
    """All the blocks (matrices or vectors) of one term, stepped as one stack.

    Norms are Frobenius norms, and C is the region ‖h‖ ≤ R, the ``radius``. A trial point is judged
    by ‖h²‖^½. That is at most ‖h‖ and bounds X's singular values as well, but does not grow as fast
    with the matrix.

    | ‖h²‖^½        | The step                                                     |
    |---------------|--------------------------------------------------------------|
    | Up to R/√2    | The normal step, which leaves −¾h² + ¼h³                     |
    | Up to R       | The same with its third-order term ⅜Xh², since h² is at hand |
    | Beyond        | Shortened to about √2·R, and corrected to within R/10        |

    With ``saves_memory`` it keeps no buffer, and packs λ, which can be as large as the weights.
    """

    term: QuadraticTerm

    def __init__(self, term: QuadraticTerm, saves_memory: bool) -> None:
        super().__init__(term)
        self._storage = storage_of(term, keeps_buffer=not saves_memory)
        self._algebra = algebra = self._storage.algebra
        self._negligible = algebra.floor(term.variables.dtype)
        self._radius = radius = max(term.radius, term.floor)
        #: The ‖h²‖^½ that a shortened step may have. It is above R, so that a step which
        #: `longest_step` has rounded down is still longer than one that passed. It is below 1.
        self._limit = min(math.sqrt(2) * radius, math.sqrt(radius))
        #: Up to this ‖h²‖^½, the normal step alone ends near the manifold.
        self._near = radius / math.sqrt(2)
        #: The step under way: its start, the names that were restored, J∇f, ‖r‖, and y with its h.
        self._start: Tensor
        self._restored: Sequence[str] = ()
        self._jvp: Tensor
        self._r_norms: Tensor
        self._trial: tuple[Tensor, Tensor]
        #: J∇f of the last step, which is λ but for a factor.
        self._last_jvp: Tensor | Packed | None = None
        #: Of the last step: each parameter's ‖r‖, and each block's trial ‖h‖ and fraction taken.
        self._last_r_norms: Tensor
        self._trial_norms: Tensor
        self._fractions: Tensor | None = None
        (count, *block), order, weight = term.shape, algebra.order, self._storage.params[0]
        if saves_memory and order > MIN_PANEL_WIDTH and 4 * order * order > math.prod(block):
            shape = algebra.stored_shape((count, order, order))
            self._last_jvp = Packed(shape, working_dtype(weight.dtype), weight.device)

    def direction(self, gradients: Sequence[Tensor], guard: Guard) -> Sequence[Tensor]:
        x, self._restored = self._storage.weights(), ()
        if guard.checks_start:
            x, self._restored = self._start_in_region(x, guard)
        self._jvp, tangent = self._direction(x, self._storage.read(gradients))
        self._r_norms = self._algebra.part_norms(tangent, len(gradients))
        r = self._storage.like_params(tangent)
        self._start = x.clone() if len(gradients) == 1 else x
        return [each.clone() for each in r] if self._restored else r  # `begin` reuses its buffer.

    def _direction(self, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """Return J∇f, and what the base optimizer gets."""
        return self._decompose(x, gradient)

    def _decompose(self, x: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """Return Jv, and v's tangent component. For v = ∇f: 4λ/s², and r."""
        # The paper's approximate multipliers take JJᵀ = 4I/s² at scale s, exact on the manifold.
        jvp = self._algebra.cross(x, v)
        return jvp, self._algebra.add_product(v, x, jvp, -0.5)

    def begin(self, guard: Guard) -> None:
        if isinstance(self._last_jvp, Packed):
            self._last_jvp.store(self._jvp, guard)
        else:
            self._last_jvp = guard.keep(self._last_jvp, self._jvp)
        self._last_r_norms, self._fractions = self._r_norms, None
        del self._jvp
        if self._restored:
            self._storage.write(self._start)
            guard.note_restored(self._restored)

    def measure(self) -> Tensor:
        """Return the largest ‖h‖ at the trial point."""
        self._trial = (y := self._storage.weights()), (h := self._value(y))
        if len(self.term.params) == 1:
            self._trial_norms = self._algebra.largest(h)
            return self._trial_norms
        self._trial_norms = self._algebra.norms(h)
        return self._trial_norms.max()

    def correct(self, size: float | Tensor, guard: Guard) -> None:
        """Take the normal step, in one of the three ways of the table above."""
        (y, h), goal, algebra = self._trial, self._goal(guard), self._algebra
        del self._trial
        if isinstance(size, float) and size <= self._near:
            del self._start
            if size > self._negligible:
                self._take_normal_steps(y, h, size, goal, guard)
            return
        bounds = algebra.norms(square := algebra.square(h)).sqrt_()
        if guard.may_read and (bound := bounds.max().item()) <= self._radius:
            del self._start
            self._take_normal_steps(y, h, bound, goal, guard, square.mul_(bounds > self._near))
        else:
            del square
            self._correct_long_step(y, h, bounds, size <= self._negligible, guard)

    def _correct_long_step(
        self, y: Tensor, h: Tensor, bounds: Tensor, is_negligible: bool | Tensor, guard: Guard
    ) -> None:
        """Take each block in its own way. ``bounds`` holds their ‖h²‖^½."""
        algebra, bound = self._algebra, self._limit
        is_outside, is_long = self._shorten(y, h, bounds, guard)
        while bound**3 > _SHORTENED_GOAL * self._radius:
            y, bound = algebra.cubic_step(y, h.masked_fill_(~is_long, 0)), bound**3
            h = self._value(y)
        is_final = guard.or_skipped(is_outside) | is_negligible
        square = algebra.square(h).masked_fill_(is_final | ~(is_long | (bounds > self._near)), 0)
        self._take_normal_steps(y, h, self._radius, self._goal(guard), guard, square, is_final)
        if guard.must_restore(is_outside):
            try:
                x, names = self._start_in_region(self._storage.weights(), guard)
            except FletcherError as error:
                return guard.note_error(error)
            self._storage.write(x)
            guard.note_restored(names)

    def _take_normal_steps(
        self,
        y: Tensor,
        h: Tensor,
        size: float,
        goal: float,
        guard: Guard,
        square: Tensor | None = None,
        is_final: Tensor | None = None,
    ) -> None:
        """Write y − ½yh, after as many third-order steps as it takes for that to meet the goal.

        ``size`` bounds ‖h²‖^½. ``square`` is h² in the blocks whose step must be of third order,
        and else 0. The blocks that are marked ``is_final`` do not move.
        """
        algebra = self._algebra
        while True:
            h = h if is_final is None else h.masked_fill_(is_final, 0)
            if not size * size * (0.75 + 0.25 * size) > goal:
                algebra.normal_step_(y, h if square is None else h.sub_(square, alpha=0.75))
                break
            y, size, square = algebra.cubic_step(y, h), size**3, None
            if size > goal:
                h = self._value(y)
                size = min(size, algebra.largest(h).item()) if guard.may_read else size
            if size <= goal:
                break
        self._storage.write(y)

    def _shorten(self, y: Tensor, h: Tensor, bounds: Tensor, guard: Guard) -> tuple[Tensor, Tensor]:
        """Shorten the step to y in place, with its h, in each block whose ‖h²‖^½ exceeds R.

        ``bounds`` holds those norms. Such a block goes back to the start, and from there as far as
        is safe. It stays there if its step is NaN or inf, or if that start is outside C. Return
        the masks of those that are outside, and of those that have moved.
        """
        algebra, x = self._algebra, self._start
        norms, is_long = algebra.norms(h0 := self._value(x)), ~(bounds <= self._radius)
        stays = guard.or_skipped(is_outside := is_long & ~(norms <= self._radius))
        length = algebra.peaks(step := y - x) / algebra.scale
        guard.note_dropped(self.term, ~length.max().isfinite())
        torch.where(is_long | stays, x, y, out=y)
        torch.where(is_long | stays, h0, h, out=h)
        del self._start, x, h0
        e = step.div_(length).nan_to_num_(0.0, 0.0, 0.0)
        linear, quadratic = algebra.cross(y, e), algebra.unscaled(algebra.gram(e))
        t = longest_step(algebra, h, linear, quadratic, self._limit, length, bounds)
        t = t.where(is_long & ~stays, 0.0)
        self._fractions = (t / length).nan_to_num_(0.0).where(is_long, 1.0)
        guard.note_shortened(self.term, self._by_param((t > 0) & (t < length)).any(1))
        y.addcmul_(e, t)
        h.addcmul_(linear.addcmul_(quadratic, t), t)
        return is_outside, t > 0

    def check(self, guard: Guard) -> None:
        if guard.checks_start and guard.may_read:
            self._start_in_region(self._storage.weights(), guard)

    def checksum(self) -> Tensor:
        return self._storage.total(self._r_norms.sum() if self._r_norms.ndim else self._r_norms)

    def tangent(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        _, tangent = self._decompose(self._start, self._storage.read(tensors))
        return self._storage.like_params(tangent)

    def multipliers(self) -> list[tuple[int, Tensor]]:
        jvp = self._last_jvp.whole() if isinstance(self._last_jvp, Packed) else self._last_jvp
        assert jvp is not None
        return self.term.shaped(to_real(self._algebra.leave(jvp) * (self._algebra.scale**2 / 4)))

    def violations(self) -> list[float]:
        norms = self._algebra.norms(self._value(self._storage.weights()))
        return self._by_param(norms).amax(1).tolist()

    def diagnostics(self) -> dict[str, list[float]]:
        norms = self._trial_norms
        fractions = torch.ones_like(norms) if self._fractions is None else self._fractions
        return {
            "trial_violation": self._by_param(norms).amax(1).tolist(),
            "step_fraction": self._by_param(fractions).amin(1).tolist(),
            "grad_norm": self._storage.total(self._last_r_norms.flatten() ** 2).sqrt().tolist(),
        }

    def restoration(self) -> Callable[[], None]:
        x = self._storage.weights()
        x = torch.where(
            self._algebra.norms(self._value(x)) <= self._negligible, x, self._nearest(x)
        )
        return lambda: self._storage.write(x)

    def _value(self, x: Tensor) -> Tensor:
        if self._algebra.is_entrywise:
            return self._algebra.value(x)
        with FullPrecision():
            return self._algebra.value(x)

    def _goal(self, guard: Guard) -> float:
        """Return the ‖h‖ to aim for, less the rounding error."""
        term, given = self.term, self.tolerance
        if (target := term.radius if given is None else min(term.radius, given)) < term.floor:
            guard.note_floor(term, term.floor)
        return max(target - term.floor, term.floor / 4)

    def _start_in_region(self, x: Tensor, guard: Guard) -> tuple[Tensor, Sequence[str]]:
        """Return x with its blocks outside C restored, and the names of those to be written."""
        inside = self._algebra.norms(self._value(x)) <= self._radius
        if not guard.may_read:
            with FullPrecision():
                nearest = guard.restored(x, self._algebra.orthonormalize_without_reads(x))
            self._storage.write(torch.where(inside | nearest.isnan(), x, nearest))
            return self._storage.weights(), ()
        if inside.all():
            return x, ()
        return torch.where(inside, x, self._nearest(x)), self._names(~inside)

    def _nearest(self, x: Tensor) -> Tensor:
        with FullPrecision():
            x = self._algebra.orthonormalize(x)
        norms = self._algebra.norms(self._value(x))
        if (failed := ~(norms <= self._algebra.feasible_level(self.term.variables.dtype))).any():
            raise unreachable(list_names(self._names(failed)), norms.max().item())
        return x

    def _names(self, blocks: Tensor) -> list[str]:
        """Return the names of the parameters that own a marked block."""
        pairs = zip(self.term.named_params, self._by_param(blocks).any(1).tolist(), strict=True)
        return [named.name for named, is_marked in pairs if is_marked]

    def _by_param(self, numbers: Tensor) -> Tensor:
        """Arrange a number for each block into a row for each parameter."""
        return numbers.reshape(len(self.term.named_params), -1)  # Any storage keeps their order.
