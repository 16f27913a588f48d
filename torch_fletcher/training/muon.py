"""``method="muon"``: torch's Muon, on each block of a weight.

    M ← βM + (1 − β)G             the momentum, for which Nesterov's form takes βM + (1 − β)G
    O = NewtonSchulz(M)           about the polar factor, for each block
    W ← W − lr·c·O

On `Stiefel` and `Sphere`, c = ‖W‖/‖O‖ for each block, so lr is the step's norm over the weight's.
Elsewhere c is torch's factor for the block's shape, and weight decay applies.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..linalg.alternating import block_norms
from ..linalg.blocks import MatrixBlocks
from ..terms.parameters import Group
from ..utils.shards import Shard

# The weights that are orthogonalised together have about this many entries, to limit temporaries.
_BATCH_ENTRIES = 2**22
_SIDES = -2, -1
# This keeps a quotient finite where the momentum is 0.
_TINY = 1e-18
# Torch's factors on the rate, from a matrix's rows and columns, by ``adjust_lr_fn``.
_SHAPE_FACTORS: dict[str | None, Callable[[int, int], float]] = {
    **dict.fromkeys([None, "original"], lambda rows, columns: math.sqrt(max(1, rows / columns))),
    "match_rms_adamw": lambda rows, columns: 0.2 * math.sqrt(max(rows, columns)),
}


class MuonBlocks(NamedTuple):
    """The matrices of one weight, and whether their rate is relative."""

    blocks: MatrixBlocks
    is_relative: bool = False

    @classmethod
    def free(cls, shape: Sequence[int]) -> MuonBlocks:
        """Three dimensions are a stack, and more are a filter."""
        return cls(MatrixBlocks(shape, is_batch=len(shape) == 3))


class Muon(Optimizer):
    """It has torch's options and state. A group's ``"blocks"`` are its weights' `MuonBlocks`."""

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 1e-3,
        weight_decay: float = 0.1,
        momentum: float = 0.95,
        nesterov: bool = True,
        ns_coefficients: tuple[float, float, float] = (3.4445, -4.775, 2.0315),
        eps: float = 1e-7,
        ns_steps: int = 5,
        adjust_lr_fn: str | None = None,
    ) -> None:
        if adjust_lr_fn not in _SHAPE_FACTORS:
            raise ValueError(f"adjust_lr_fn must be in {[*_SHAPE_FACTORS]}; got {adjust_lr_fn!r}")
        if len(ns_coefficients) != 3:
            raise ValueError(f"ns_coefficients must be three numbers; got {ns_coefficients!r}")
        if not (isinstance(ns_steps, int) and 0 <= ns_steps < 100):
            raise ValueError(f"ns_steps must be an int from 0 to 99; got {ns_steps!r}")
        defaults = {
            "lr": lr,
            "weight_decay": weight_decay,
            "momentum": momentum,
            "nesterov": nesterov,
            "ns_coefficients": ns_coefficients,
            "eps": eps,
            "ns_steps": ns_steps,
            "adjust_lr_fn": adjust_lr_fn,
        }
        super().__init__(params, defaults)

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            params = group["params"]
            blocks = group.get("blocks") or [MuonBlocks.free(p.shape) for p in params]
            batch, entries = [], 0
            for p, own in zip(params, blocks, strict=True):
                batch.append((p, own))
                if (entries := entries + p.numel()) >= _BATCH_ENTRIES or p is params[-1]:
                    self._step([each for each in batch if each[0].numel()], group)
                    batch, entries = [], 0

    def _step(self, batch: Sequence[tuple[Tensor, MuonBlocks]], group: Group) -> None:
        shards, stacks = [Shard(p, range(p.ndim)) for p, _ in batch], []
        for (p, own), shard in zip(batch, shards, strict=True):
            stacks += own.blocks.split(shard.local(self._direction(p, group)))
        factors, lr = iter(_orthogonalized(stacks, group)), float(group["lr"])
        for (p, (blocks, is_relative)), shard in zip(batch, shards, strict=True):
            steps = [next(factors) for _ in blocks.shapes]
            if is_relative:
                for step, weight in zip(steps, blocks.split(shard.local(p)), strict=True):
                    size = block_norms(step, _SIDES).clamp_min_(_TINY)
                    step.mul_(block_norms(weight, _SIDES).div_(size))
            else:
                p.mul_(1 - lr * group["weight_decay"])
                for step in steps:
                    step.mul_(_SHAPE_FACTORS[group["adjust_lr_fn"]](*step.shape[2:]))
            p.sub_(shard.like(blocks.join(steps)[0], p), alpha=lr)

    def _direction(self, p: Tensor, group: Group) -> Tensor:
        gradient, entry = cast(Tensor, p.grad), self.state[p]
        saved = entry.get("momentum_buffer")
        momentum = entry["momentum_buffer"] = torch.zeros_like(p) if saved is None else saved.to(p)
        momentum.lerp_(gradient, 1 - group["momentum"])
        return gradient.lerp(momentum, group["momentum"]) if group["nesterov"] else momentum


def _orthogonalized(stacks: Sequence[Tensor], group: Group) -> list[Tensor]:
    """Return `_newton_schulz` of each stack, by one call for all the matrices of one shape."""
    alike, results = defaultdict(list), list(stacks)
    for k, t in enumerate(stacks):
        alike[t.shape[2:], t.dtype, t.device].append(k)
    for (_, dtype, _), places in alike.items():
        own = [stacks[k].flatten(0, 1) for k in places]
        x = torch.cat(own) if len(own) > 1 else own[0]
        x = _newton_schulz(x if x.is_complex() else x.bfloat16(), group).to(dtype)
        for k, piece in zip(places, x.split([len(t) for t in own]), strict=True):
            results[k] = piece.view(stacks[k].shape)
    return results


def _newton_schulz(x: Tensor, group: Group) -> Tensor:
    """Return about the polar factors of a stack. Their singular values are from 0.7 to 1.2."""
    is_tall = x.shape[1] > x.shape[2]
    (a, b, c), x = group["ns_coefficients"], x / block_norms(x, _SIDES).clamp_min_(group["eps"])
    x, add_product = (x[0], torch.addmm) if len(x) == 1 else (x, torch.baddbmm)  # It is faster.
    for _ in range(group["ns_steps"]):
        gram = x.mH @ x if is_tall else x @ x.mH
        factor = add_product(gram, gram, gram, beta=b, alpha=c)
        x = add_product(x, x, factor, beta=a) if is_tall else add_product(x, factor, x, beta=a)
    return x if x.ndim == 3 else x[None]


def require_matrices(kind: type, params: Sequence[Tensor]) -> None:
    """Raise if ``kind`` is this Muon or torch's, and one of the parameters does not suit it."""
    if kind not in (Muon, torch.optim.Muon):
        return
    if vectors := [tuple(p.shape) for p in params if p.ndim < 2]:
        raise ValueError(
            f"Muon needs matrices, but its group has a parameter of shape {vectors[0]}. Give such "
            "parameters another method, in a group of their own:\n"
            '    [{"params": [p for p in params if p.ndim >= 2], "method": "muon"},\n'
            '     {"params": [p for p in params if p.ndim < 2], "method": "adamw"}]'
        )
    if kind is not Muon and (stacks := [tuple(p.shape) for p in params if p.ndim > 2]):
        raise ValueError(
            f"torch.optim.Muon takes only matrices, and not a parameter of shape {stacks[0]}. Use "
            'method="muon", which also takes filters and stacks.'
        )
