"""The norm of a gradient as backward passes leave it, before the user clips it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from ...utils.shards import is_sharded
from ...utils.vectors import working_dtype


class GradientNorm:
    """Measures ``.grad`` after each backward pass, by hooks that stay until `close`."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        self._norms: dict[Tensor, Tensor] = {}
        self._hooks = ExitStack()
        for p in params:
            if p.requires_grad:
                self._hooks.enter_context(p.register_post_accumulate_grad_hook(self._measure))

    def read(self, like: Tensor) -> Tensor:
        """Return the norm of this rank's gradient, with the dtype and device of ``like``."""
        norms = [like.new_zeros(()), *(norm.to(like) for norm in self._norms.values())]
        return torch.linalg.vector_norm(torch.stack(norms))

    def close(self) -> None:
        self._hooks.close()

    def _measure(self, param: Any) -> None:
        if (grad := param.grad) is None:
            return
        grad = grad.to_local() if is_sharded(grad) else grad
        grad = (grad.coalesce().values() if grad.is_sparse else grad).detach()
        self._norms[param] = torch.linalg.vector_norm(grad, dtype=working_dtype(grad.dtype))
