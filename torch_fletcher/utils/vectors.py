"""Lists of real or complex tensors, seen as one real vector."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor

from .context import OnExit
from .rounding import rounding_of
from .transfers import Pending

Operator = Callable[[Tensor], Tensor]

#: Below this, squares of float32 entries may have underflowed.
LEAST_SQUARE = 1e-30
# Noise of up to this many entries is cached, since seeding a generator costs more than drawing it.
_MAX_CACHED_NOISE = 4096


def norm(v: Tensor) -> float:
    """Return the Euclidean norm, also where the squares of the entries leave the dtype's range."""
    v = v if v.ndim == 1 else v.flatten()
    if LEAST_SQUARE < (square := torch.dot(v, v).item()) < math.inf or not len(v):
        return math.sqrt(square)
    peak = v.abs().max().item()
    return peak * math.sqrt(dot(v / peak, v / peak)) if 0 < peak < math.inf else peak


class PendingNorm:
    """A `norm` that is read with all else that is `Pending`. On the CPU it is computed on use."""

    __slots__ = ("_parts", "_v", "_value")

    def __init__(self, v: Tensor) -> None:
        self._v, self._value, self._parts = v, -1.0, None
        if not v.is_cpu and len(v):
            self._parts = Pending(torch.dot(v, v)), Pending(torch.linalg.vector_norm(v, math.inf))

    def item(self) -> float:
        if self._value < 0:
            square, peak = (part.item() for part in self._parts) if self._parts else (0.0, 1.0)
            is_exact = LEAST_SQUARE < square < math.inf or not 0 < peak < math.inf
            self._value = math.sqrt(square) if is_exact else norm(self._v)
        return self._value


def dot(u: Tensor, v: Tensor) -> float:
    return torch.dot(u, v).item()


def gaussian_like(v: Tensor) -> Tensor:
    """Return normal noise that is the same on every call and rank, without the global RNG."""
    draw = _cached_noise if v.numel() <= _MAX_CACHED_NOISE else _noise
    return draw(v.shape, v.device).to(v, copy=True)


def _noise(shape: torch.Size, device: torch.device) -> Tensor:
    generator = torch.Generator("cpu").manual_seed(0x5EED)
    with torch.inference_mode(False):
        return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(device)


_cached_noise = functools.lru_cache(maxsize=32)(_noise)


def identity_like(v: Tensor) -> Tensor:
    return torch.eye(len(v), dtype=v.dtype, device=v.device)


def magnitudes(x: Tensor) -> Tensor:
    """Return |x| plus 1/√n, so that a point near 0 still has a norm of about 1."""
    return x.abs() + max(len(x), 1) ** -0.5


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return the dtype for algebra on ``dtype``: float32 at least."""
    return torch.promote_types(dtype, torch.float32)


def to_real(t: Tensor) -> Tensor:
    """Flatten ``t``, interleaving real and imaginary parts."""
    if not t.is_complex():
        return t.flatten()
    if t.requires_grad:  # A view's backward fails at an odd place in a vector.
        return torch.stack([t.real, t.imag], -1).flatten()
    return torch.view_as_real(t.resolve_conj()).flatten()


def from_real(v: Tensor, shape: Sequence[int], is_complex: bool) -> Tensor:
    """Undo `to_real`."""
    if not is_complex:
        return v if v.shape == shape else v.reshape(*shape) if shape else v.reshape(())
    if v.storage_offset() % 2 or v.stride(-1) != 1:
        v = v.clone(memory_format=torch.contiguous_format)
    return torch.view_as_complex(v.reshape(*shape, 2))


def copy_each(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy with one call for each pair of dtypes. Torch 2.9's CUDA kernel reads only the first."""
    alike: dict[object, tuple[list[Tensor], list[Tensor]]] = {}
    for target, source in zip(targets, sources, strict=True):
        own = alike.setdefault((target.dtype, source.dtype, target.device), ([], []))
        own[0].append(target)
        own[1].append(source)
    for own in alike.values():
        torch._foreach_copy_(*own)


def slices_of(sizes: Sequence[int]) -> list[slice]:
    """Return the places of consecutive pieces of these sizes."""
    return [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]


class Layout:
    """Where each tensor of a list sits in one real vector, of the dtype and device of ``like``."""

    def __init__(self, tensors: Sequence[Tensor], like: Layout | None = None) -> None:
        self.forms = [(t.shape, t.is_complex()) for t in tensors]
        self.sizes = [t.numel() * (2 if t.is_complex() else 1) for t in tensors]
        self.size = sum(self.sizes)
        self.device: torch.device = (like or tensors[0]).device
        dtypes = [t.dtype.to_real() for t in tensors]
        widest = working_dtype(functools.reduce(torch.promote_types, dtypes))
        self.dtype: torch.dtype = like.dtype if like else widest

    def holds(self, t: object) -> bool:
        """Return whether this is the layout of just that one real tensor."""
        return isinstance(t, Tensor) and t.is_floating_point() and [(t.shape, False)] == self.forms

    def flatten(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """Join tensors into a vector, which may share their memory. ``None`` stands for zeros."""
        if len(tensors) == 1:
            return self._piece(tensors[0], self.size)
        return torch.cat(list(map(self._piece, tensors, self.sizes)))

    def _piece(self, t: Tensor | None, size: int) -> Tensor:
        if t is None:
            return torch.zeros(size, dtype=self.dtype, device=self.device)
        v = t.to_dense() if t.is_sparse else t
        v = v if v.ndim == 1 and not v.is_complex() else to_real(v)
        fits = v.dtype == self.dtype and v.device == self.device
        return v if fits else v.to(self.device, self.dtype)

    def unflatten(self, v: Tensor) -> list[Tensor]:
        pieces = [v] if len(self.sizes) == 1 else v.split_with_sizes(self.sizes)
        return [from_real(piece, *form) for piece, form in zip(pieces, self.forms, strict=True)]


class Variables(Layout):
    """Parameters as one real vector x."""

    #: The parameters that are packed as Hermitian matrices, as only `PackedVariables` has.
    hermitian: frozenset[Tensor] = frozenset()

    def __init__(self, params: Sequence[Tensor]) -> None:
        super().__init__(params)
        self.params = list(params)
        #: What training moves: the parameters, or master copies that are rounded into them.
        self.weights = self.params
        self.devices = {p.device for p in params}
        #: The rounding levels of the least precise parameter.
        self.rounding = max((rounding_of(p.dtype) for p in params), key=lambda each: each.eps)
        #: Inside `trial_points`, the vector that is loaded into the parameters.
        self._loaded: Tensor | None = None

    def view(self) -> Tensor:
        """Return x, which may share the parameters' memory."""
        return self.flatten_point([p.detach() for p in self.weights])

    def flatten_point(self, tensors: Sequence[Tensor]) -> Tensor:
        """Undo `unflatten`. Where matrices are packed, `flatten` suits only gradients."""
        return self.flatten(tensors)

    def unflatten_gradient(self, v: Tensor) -> list[Tensor]:
        """Undo `flatten`. Where matrices are packed, `unflatten` suits only points and steps."""
        return self.unflatten(v)

    def read(self) -> Tensor:
        return self.view().clone() if len(self.params) == 1 else self.view()

    def like_params(self, v: Tensor) -> list[Tensor]:
        """Cut a gradient into tensors with the parameters' dtypes and strides, as ``.grad`` has."""
        return [
            piece
            if (piece.dtype, piece.device, piece.stride()) == (p.dtype, p.device, p.stride())
            else torch.empty_like(p).copy_(piece)
            for p, piece in zip(self.weights, self.unflatten_gradient(v), strict=True)
        ]

    def load(self, x: Tensor) -> None:
        """Write x without bumping version counters, so that a graph survives trial points."""
        copy_each([p.data for p in self.params], self.unflatten(x))
        torch.clear_autocast_cache()
        if self._loaded is not None:
            self._loaded = x

    def write(self, x: Tensor) -> None:
        """Write x as an in-place update that autograd knows of."""
        if x is not self._loaded:
            self.load(x)
        if self.weights is not self.params:
            copy_each([w.data for w in self.weights], self.unflatten(x))
        torch.autograd.graph.increment_version(self.params)

    @contextmanager
    def loaded(self, x: Tensor) -> Iterator[None]:
        """Have the parameters hold x. Outside `trial_points`, undo that on leaving."""
        with nullcontext() if self._loaded is not None else self.trial_points():
            if x is not self._loaded:
                self.load(x)
            yield

    @contextmanager
    def trial_points(self, *, returns: bool = True) -> Iterator[Tensor]:
        """Yield the current x, and allow trial points to stay loaded, which saves copies.

        On exit x is loaded again, unless ``returns`` is False.
        """

        def leave() -> None:
            if returns and self._loaded is not original:
                self.load(original)
            self._loaded = None

        original = self.read()
        with OnExit(leave):
            self._loaded = original
            yield original
