"""Every private name of torch that the package uses, apart from the documented ``_foreach_*``.

Each is looked up when it is needed. Each function says what is lost if its name goes missing.
"""

from __future__ import annotations

import importlib
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn

_NEW_NUMBERS = itertools.count(1)
_RAW, _SAVED = "_raw_saved_", "_saved_"


def _find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


def _nothing(*_: object) -> None:
    pass


def versions(tensors: Iterable[Tensor]) -> list[int]:
    """Return each tensor's count of writes. If missing, all seem to be written all the time."""
    return [v if (v := getattr(t, "_version", -1)) >= 0 else next(_NEW_NUMBERS) for t in tensors]


def base_of(t: Tensor) -> Tensor | None:
    """Return the tensor that a view was taken of. If missing, nothing counts as a view."""
    return getattr(t, "_base", None)


def with_storage(t: Tensor) -> Tensor:
    """Replace autograd's symbolic zeros, which refuse in-place arithmetic, by real ones."""
    is_symbolic = getattr(t, "_is_zerotensor", None)
    return torch.zeros_like(t) if is_symbolic and is_symbolic() else t


def fused_adamw() -> Callable[..., None] | None:
    """Return the kernel of ``Adam(fused=True)``. If missing, ``Adam.step`` is called."""
    return getattr(torch, "_fused_adamw_", None)


def without_step_hooks(step: Callable[..., Any]) -> Any:
    """Return an optimizer's ``step`` beneath its hooks. If missing, global hooks fire twice."""
    return inspect.unwrap(step, stop=lambda each: not getattr(each, "hooked", False))


def assert_on_device(condition: Tensor, message: str) -> None:
    """Fail unless the condition holds, with no read. If missing, no graph can hold the call."""
    if check := getattr(torch, "_assert_async", None):
        check(condition, message)
    elif not condition:
        raise RuntimeError(message)


def fp32_precision(level: tuple[str, str]) -> str:
    """Return one level of ``fp32_precision``. If missing, none is ever set."""
    read = getattr(torch._C, "_get_fp32_precision_getter", None)
    return str(read(*level)) if read else ""


def set_fp32_precision(level: tuple[str, str], value: str) -> None:
    if fp32_precision(level) and (write := getattr(torch._C, "_set_fp32_precision_setter", None)):
        write(*level, value)


def set_cudnn_tf32(is_allowed: bool) -> None:
    """Set ``cudnn.allow_tf32``, even if the flags are frozen. If missing, reading it may raise."""
    getattr(torch._C, "_set_cudnn_allow_tf32", _nothing)(is_allowed)


def overrideable_attention() -> tuple[bool, Callable[[bool], object]]:
    """Return whether other vendors' fused attention is on, and its setter. If missing, it stays."""
    read = getattr(torch._C, "_get_overrideable_sdp_enabled", None)
    write = getattr(torch._C, "_set_sdp_use_overrideable", None)
    return (read(), write) if read and write else (False, _nothing)


def stance_restorer() -> Callable[[], object]:
    """Return how to put the compiler's present stance back. If missing, Ctrl-C may lose it."""
    stance, write = (_find("torch._dynamo.eval_frame", name) for name in ("_stance", "_set_stance"))
    return partial(write, stance) if stance and write else _nothing


def module_tables(module: nn.Module) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a module's own dicts of parameters and children. If missing, they are copies."""
    parameters, children = getattr(module, "_parameters", None), getattr(module, "_modules", None)
    if parameters is None or children is None:
        return dict(module.named_parameters(recurse=False)), dict(module.named_children())
    return parameters, children


def has_learnt_graph(ddp: nn.Module) -> bool:
    """Return whether DDP has seen a backward pass. If missing, DDP may raise on an extra one."""
    return getattr(ddp, "_has_rebuilt_buckets", True)


@contextmanager
def intercepting(run: Callable[..., Any]) -> Iterator[bool]:
    """Have ``run(operator, *args, **kwargs)`` run this thread's operators. Yield whether it can."""
    names = "TorchDispatchMode", "_push_mode", "_pop_mode"
    base, push, pop = (_find("torch.utils._python_dispatch", name) for name in names)
    if not (base and push and pop):
        yield False
        return

    class Mode(base):  # type: ignore[misc, valid-type]
        supports_higher_order_operators = True

        @classmethod
        def _should_skip_dynamo(cls) -> bool:
            return False  # Otherwise torch loads the compiler, which takes a second.

        def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
            return run(func, *args, **kwargs or {})

    mode = Mode()  # Without this reference, torch 2.9 frees it too early and crashes.
    push(mode)  # Entering it would save and restore global flags, which threads cannot share.
    try:
        yield True
    finally:
        pop()


def without_donated_buffers() -> AbstractContextManager[Any]:
    """Let a compiled graph run backward twice. If missing, torch may raise on the second pass."""
    patch = _find("torch._functorch.config", "patch")
    return patch(donated_buffer=False) if patch else nullcontext()


@contextmanager
def full_recomputation() -> Iterator[None]:
    """Have selective checkpoints ignore their cache. If missing, they raise on a second pass."""
    if not (mode := _find("torch.utils.checkpoint", "_CachedTorchDispatchMode")):
        yield
        return
    original = mode.__torch_dispatch__
    mode.__torch_dispatch__ = lambda _, f, types, args=(), kwargs=None: f(*args, **(kwargs or {}))
    try:
        yield
    finally:
        mode.__torch_dispatch__ = original


# The rest reads autograd's nodes. If a name is missing, a node seems to have nothing of that kind.
# Costs are then estimated less well, `PerSample` is slower, and some errors are not explained.


def next_node_number() -> int:
    """Return the `node_number` that the next node of this thread will have."""
    return int(getattr(torch.autograd, "_get_sequence_nr", int)())


def node_number(node: Any) -> int:
    return int(getattr(node, "_sequence_nr", int)())


def gradient_shapes(node: Any) -> list[Sequence[int]]:
    """Return the shapes of the gradients that a node takes, apart from nested tensors."""
    return [
        each.shape for each in getattr(node, "_input_metadata", ()) if not each.is_nested_tensor
    ]


def custom_function(node: Any) -> Any:
    """Return the subclass of ``autograd.Function`` that made a node, or ``None``."""
    return getattr(type(node), "_forward_cls", None)


def saved_handles(node: Any) -> Sequence[Any]:
    """Return the handles of a custom function's saved tensors, which take hooks."""
    handles = getattr(node, f"{_RAW}tensors", ())
    if all(hasattr(each, "data") for each in handles):
        return handles
    # In torch 2.9, such hooks on a leaf stop its gradient hooks from ever running again.
    pairs = zip(handles, node.saved_tensors, strict=True)
    return [each for each, t in pairs if t is not None and not (t.is_leaf and t.requires_grad)]


def saved_value(node: Any, name: str) -> Any:
    return getattr(node, _SAVED + name, None)


def saved_tensor(node: Any, name: str) -> Tensor | None:
    """Return a tensor that a node has saved, unless it is stale or a checkpoint holds it."""
    is_held = getattr(getattr(node, _RAW + name, None), "unpack_hook", True) is not None
    try:
        return None if is_held else saved_value(node, name)
    except RuntimeError:  # That is harmless in a branch that leads to no variable.
        return None


def saved_tensors(node: Any) -> list[Tensor]:
    found = (saved_tensor(node, name) for name in _saved_names(node.__class__))
    return [t for t in found if t is not None]


@cache
def _saved_names(kind: type) -> list[str]:
    return [name.removeprefix(_RAW) for name in dir(kind) if name.startswith(_RAW)]


def is_stale_node(node: Any) -> bool:
    """Return whether a node has lost a saved tensor, to a backward pass or an in-place write."""
    try:
        for name in dir(node):
            if name.startswith(_SAVED) or name == "saved_tensors":
                getattr(node, name, None)
    except RuntimeError:
        return True
    return False


def is_freed_node(node: Any) -> bool:
    """Return whether a backward pass has freed a node's saved tensors.

    Torch 2.9 does not show what a saved tensor holds, so there an in-place write counts too.
    """
    try:
        for name in _saved_names(node.__class__):
            saved = getattr(node, _RAW + name, ())
            contents = getattr(saved, "data", None), getattr(saved, "unpack_hook", None)
            if not isinstance(saved, tuple) and all(each is None for each in contents):
                saved_value(node, name)
    except RuntimeError:
        return True
    return False
