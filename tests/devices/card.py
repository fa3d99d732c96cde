"""A second torch device, "card", which computes on the CPU but keeps the rules of a GPU.

Its tensors are plain tensors of torch's spare backend, so `Module.to`, autograd, `deepcopy` and
the refusal of `.numpy()` are torch's own. Each one borrows the memory of a CPU tensor, and each
operator runs the CPU's kernel on that memory. A backend cannot be removed again, so this module
is imported only in a process of its own.
"""

from collections import Counter
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("card")
# Otherwise gradients are computed on a thread of the device's own, which only costs time here.
torch.autograd.set_multithreading_enabled(False)

CARD = torch.device("card", 0)
CPU = torch.device("cpu")

aten = torch.ops.aten
_CPU_KERNEL = torch.DispatchKeySet(torch.DispatchKey.CPU)
_SET = aten.set_.source_Storage_storage_offset
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_FILLING = {"fill_", "masked_fill", "masked_fill_", "index_fill", "index_fill_"}
# The position of the first of the two factors.
_PRODUCTS = {"mm": 0, "bmm": 0, "mv": 0, "addmm": 1, "baddbmm": 1, "addmv": 1, "convolution": 0}

_library = torch.library.Library("aten", "IMPL")
_work = Counter()


@contextmanager
def products():
    """Counts the numbers that go into matrix products and convolutions, by type of device."""
    before, counted = _work.copy(), Counter()
    yield counted
    counted.update(_work - before)


def _borrow(memory):
    size = memory.nbytes()
    storage = torch._C._construct_storage_from_data_pointer(memory.data_ptr(), CARD, size)
    storage.memory = memory
    return storage


def _clone(storage, on_cpu=torch.UntypedStorage.clone):
    """`deepcopy` clones a buffer's storage, and the card has no allocator to do that with."""
    return _borrow(on_cpu(storage.memory)) if storage.device == CARD else on_cpu(storage)


def _point(tensor, host):
    """Make the card's `tensor` a view of the memory of `host`."""
    storage = _borrow(host.untyped_storage())
    _SET.redispatch(_CPU_KERNEL, tensor, storage, host.storage_offset(), host.shape, host.stride())
    return tensor


def _to_card(value):
    if isinstance(value, Tensor):
        return _point(torch._C._acc.create_empty_tensor((0,), value.dtype), value)
    return type(value)(map(_to_card, value)) if isinstance(value, list | tuple) else value


def _to_host(value, strays):
    """The same memory as CPU tensors. Those that were on the CPU already are added to `strays`."""
    if isinstance(value, Tensor):
        if value.is_cpu:
            strays.append(value)
            return value
        return torch.empty(0, dtype=value.dtype).set_(
            value.untyped_storage().memory, value.storage_offset(), value.shape, value.stride()
        )
    if isinstance(value, list):
        return [_to_host(each, strays) for each in value]
    if isinstance(value, torch.Generator):
        raise RuntimeError(f"Expected a 'card' device type for generator but found {value.device}")
    return CPU if isinstance(value, torch.device) else value


def _cuda_allows(op, stray, args, written):
    name = op.overloadpacket.__name__
    if name in ("copy_", "_to_copy"):
        return True
    if name in _INDEXING:
        return not args[0].is_cpu and (not stray.ndim or any(stray is index for index in args[1]))
    takes_scalars = torch.Tag.pointwise in op.tags or name in _FILLING
    return takes_scalars and not stray.ndim and stray is not written


def _run(op, kernel, mutates, *args, **kwargs):
    strays = []
    host_args = [_to_host(value, strays) for value in args]
    host_kwargs = {name: _to_host(value, strays) for name, value in kwargs.items()}
    written = kwargs.get("out", args[0]) if mutates else None
    for stray in strays:
        if not _cuda_allows(op, stray, args, written):
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but {op} got a CPU tensor of "
                f"shape {tuple(stray.shape)} beside one on {CARD}."
            )
    result = kernel(*host_args, **host_kwargs)
    if mutates and isinstance(result, Tensor):
        # An output may have been resized.
        return written if written.shape == result.shape else _point(written, result)
    return result if kwargs.get("device") == CPU else _to_card(result)


def _count(op, first, keys, *args, **kwargs):
    _work[args[first].device.type] += args[first].numel() + args[first + 1].numel()
    return op.redispatch(keys.remove(torch.DispatchKey.BackendSelect), *args, **kwargs)


def _kernel(op):
    packet, direct = op.overloadpacket, partial(op.redispatch, _CPU_KERNEL)
    if op.is_view or packet is aten.set_:
        return direct  # These read no memory.
    if packet.__name__ in _PRODUCTS:
        return partial(_run, op, direct, op._schema.is_mutable)  # Not to be counted twice.
    takes_numbers = torch._C._should_allow_numbers_as_tensors(packet.__name__)
    if not takes_numbers and op._overloadname == "Tensor" and "Scalar" in packet.overloads():
        return partial(_run, op, partial(_by_type, packet), op._schema.is_mutable)
    return partial(_run, op, op, op._schema.is_mutable)


def _by_type(packet, *args, **kwargs):
    """A number that torch had wrapped as a tensor arrives as a number, and needs that overload."""
    wrapped = isinstance(args[1], int | float) and torch.Tag.pointwise in packet.Tensor.tags
    return (packet.Scalar if wrapped else packet.Tensor)(*args, **kwargs)


def _operators(key):
    for full_name in torch._C._dispatch_get_registrations_for_dispatch_key(key):
        space, _, rest = full_name.partition("::")
        name, _, overload = rest.partition(".")
        if space == "aten":
            yield getattr(getattr(aten, name), overload or "default")


def _register():
    native = set(_operators("CPU"))
    # Torch builds the other operators from these. The four would ask for kernels of the device.
    extra = (aten.copy_, aten._to_copy, aten.convolution, aten.convolution_backward)
    for op in native | {packet.default for packet in extra}:
        _library.impl(op, _kernel(op), "PrivateUse1")
    for name, first in _PRODUCTS.items():
        op = getattr(aten, name).default
        _library.impl(op, partial(_count, op, first), "BackendSelect", with_keyset=True)
    torch.UntypedStorage.clone = _clone


_register()
