"""An accelerator for tests: tensors that compute on the CPU, and a count of the host's waits.

They call their device "meta", which every build of torch knows and nothing else here uses.
They keep CUDA's rules where those are stricter than the CPU's. `tf32` imitates the rounding of
tensor cores, `UnorderedSums` atomic sums, and `captured` a CUDA graph.
"""

import traceback
import types
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
from torch.backends import cudnn
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

aten = torch.ops.aten
DEVICE = torch.device("meta")
# Besides copies, these make CUDA wait: the host needs a value, or the size of a result.
READS = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "_linalg_eigh"}
NEEDS_CUDA = [
    pytest.mark.cuda,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="There is no GPU."),
]
AS_CUDA = mock.patch("torch_fletcher.utils.context.uses_cuda", lambda: True)


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, inner.shape, dtype=inner.dtype, device=DEVICE, **layout
        )
        self.inner = inner
        return self

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise AssertionError("A remote tensor was used outside its accelerator.")

    def data_ptr(self):
        return self.inner.data_ptr()

    def __deepcopy__(self, memo):
        return self.clone()

    def tolist(self):
        return self.cpu().tolist()


class Accelerator(TorchDispatchMode):
    def __init__(self, has_float64):
        super().__init__()
        self.waits, self.has_float64 = [], has_float64

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        remote = {id(t.inner): t for t in tensors if isinstance(t, Remote)}
        is_remote = kwargs.get("device", DEVICE if remote else None) == DEVICE
        if not (remote or is_remote):
            return func(*args, **kwargs)
        is_mixed = any(t.is_cpu and (t.ndim or name == "copy_") for t in tensors)
        is_copy = name == "_to_copy" and bool(remote) != is_remote
        is_indexing = name.startswith("index") and "index_select" not in name
        assert not is_mixed or is_copy or is_indexing or "copy_" in name, f"{name} mixes devices"
        has_mask = is_indexing and any(t.dtype == torch.bool for t in tensors[1:])
        if is_mixed or is_copy or has_mask or name in READS:
            frames = [f for f in traceback.extract_stack() if "torch_fletcher" in f.filename]
            self.waits.append([f"{f.name}:{f.lineno}" for f in frames[-3:]])
        if name == "_foreach_copy_":
            assert len({t.dtype for t in args[0]}) == 1, "Torch 2.9 reads only the first dtype."
        if name.lstrip("_").removeprefix("foreach_").rstrip("_") in ("div", "mul"):
            args = _with_scalar_rounded(*args)
        with TenBitConvolutions():
            result = func(*tree_map(_on_host, args), **tree_map(_on_host, kwargs))

        def wrapped(t):
            if not (is_remote and isinstance(t, torch.Tensor)):
                return t
            if t.dtype == torch.float64 and not self.has_float64:
                raise TypeError("This device has no float64.")
            return remote[id(t)] if func._schema.is_mutable and id(t) in remote else Remote(t)

        return tree_map(wrapped, result)


def _with_scalar_rounded(first, second, *rest):
    """A factor with no dimensions that is on the device gets the dtype of what it multiplies."""
    like = tree_leaves(first)[0]
    if isinstance(second, Remote) and not second.ndim and like.ndim and like.dtype == torch.float16:
        second = second.inner.half()
    return first, second, *rest


def _on_host(value):
    if isinstance(value, torch.device):
        return torch.device("cpu")
    return value.inner if isinstance(value, Remote) else value


@contextmanager
def accelerator(has_float64=True):
    """Yield a list that gains the place of each wait for tensors on `DEVICE`."""
    module = types.SimpleNamespace(
        get_rng_state=lambda device: torch.get_rng_state(), set_rng_state=lambda *_: None
    )
    original = torch.get_device_module

    def module_of(device=None):
        return module if device == DEVICE else original(device)

    with (
        mock.patch("torch.get_device_module", module_of),
        AS_CUDA,
        Accelerator(has_float64) as mode,
    ):
        yield mode.waits


class TenBitProducts(TorchDispatchMode):
    """Rounds the inputs of float32 products as TF32 does, whenever torch's settings allow that."""

    PRODUCTS = (aten.mm, aten.bmm, aten.addmm, aten.baddbmm)

    def __init__(self):
        super().__init__()
        self.were_rounded = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket in self.PRODUCTS:
            self.were_rounded.append(torch.backends.cuda.matmul.fp32_precision == "tf32")
            if self.were_rounded[-1]:
                args = [*args[:-2], *(self.round(t) for t in args[-2:])]
        return func(*args, **(kwargs or {}))

    @staticmethod
    def round(t):
        return (
            (t.view(torch.int32) + 0x1000 & -0x2000).view(t.dtype)
            if t.dtype == torch.float32
            else t
        )


class TenBitConvolutions(TorchDispatchMode):
    """Rounds the inputs of convolutions as cuDNN does, which by default may use TF32."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket is aten.convolution and cudnn.conv.fp32_precision == "tf32":
            args = [*map(TenBitProducts.round, args[:2]), *args[2:]]
        return func(*args, **(kwargs or {}))


class UnorderedSums(TorchDispatchMode):
    """Adds the terms of ``index_add`` in a random order, as atomic sums do."""

    def __init__(self, seed):
        super().__init__()
        self.generator = torch.Generator().manual_seed(seed)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket in (aten.index_add, aten.index_add_):
            into, dim, index, terms = args
            order = torch.randperm(len(index), generator=self.generator)
            args = into, dim, index[order], terms.index_select(dim, order)
        return func(*args, **(kwargs or {}))


def captured(work):
    """Do some work, and return what repeats its operators on the same tensors, with no Python."""
    with mock.patch("torch_fletcher.training.trainer.is_capturing", lambda _: True):
        return torch.no_grad()(make_fx(lambda: work())())


@contextmanager
def tf32():
    torch.set_float32_matmul_precision("high")
    try:
        with TenBitProducts() as products:
            yield products
    finally:
        torch.set_float32_matmul_precision("highest")
