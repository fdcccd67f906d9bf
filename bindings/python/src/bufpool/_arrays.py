"""NumPy arrays and torch tensors as bytes in a pool. Neither library is imported until needed."""
import functools
import math
import operator
import pickle
import struct
import sys
from typing import Any

from ._native import Buffer

# The header of a message that is one plain array: a mark, whether it is read-only, and its dtype.
# Its shape follows.
_MARK = b"\x93bp"
_DTYPE_BYTES = 12
_HEADER = struct.Struct(f"<3s?{_DTYPE_BYTES}s")
_DIMENSIONS_MAX = 6

_USER_DEFINED = 2  # in dtype.isbuiltin


def is_array(obj: object) -> bool:
    """Subclasses have state of their own, and arrays of objects hold pointers: both are pickled."""
    numpy = sys.modules.get("numpy")
    array: Any = obj
    return (numpy is not None and type(obj) is getattr(numpy, "ndarray", None)
            and not array.dtype.hasobject and array.nbytes > 0)


@functools.cache
def _ndarray() -> Any:
    import numpy
    return numpy.ndarray


def _is_plain(dtype: Any) -> bool:
    """Whether `dtype.str` says all about it."""
    return (dtype.kind in "biufcmMSU" and dtype.isbuiltin != _USER_DEFINED
            and dtype.metadata is None and dtype.fields is None)


def describe_dtype(dtype: Any) -> Any:
    """What to pickle for a dtype. Its own pickle takes longer than the rest of an array's."""
    return dtype.str if _is_plain(dtype) else dtype


@functools.lru_cache(256)
def _pack_header(dtype: Any, shape: tuple[int, ...], readonly: bool) -> bytes | None:
    if len(dtype.str) > _DTYPE_BYTES or len(shape) > _DIMENSIONS_MAX:
        return None
    return (_HEADER.pack(_MARK, readonly, dtype.str.encode())
            + struct.pack(f"<{len(shape)}Q", *shape))


def header_for(array: Any, readonly: bool) -> bytes | None:
    """What describes the array in C order, or None if that takes a pickle."""
    dtype = array.dtype
    if not _is_plain(dtype) or array.flags.fnc:
        return None
    return _pack_header(dtype, array.shape, readonly)


@functools.lru_cache(256)
def _unpack_header(header: bytes) -> tuple[tuple[int, ...], Any, bool] | None:
    if len(header) < _HEADER.size or len(header) % 8 or not header.startswith(_MARK):
        return None
    import numpy
    _, readonly, dtype = _HEADER.unpack_from(header)
    shape = struct.unpack_from(f"<{(len(header) - _HEADER.size) // 8}Q", header, _HEADER.size)
    return shape, numpy.dtype(dtype.rstrip(b"\0").decode()), readonly


def from_header(buffer: Buffer, header: bytes) -> Any:
    """The array, or None if the header describes none."""
    description = _unpack_header(header)
    if description is None:
        return None
    shape, dtype, readonly = description
    return _ndarray()(shape, dtype, buffer.toreadonly() if readonly else buffer)


def copy_into(buffer: Buffer, offset: int, array: Any) -> None:
    """Writes the items in C order."""
    if array.flags.c_contiguous:
        buffer.write(array, offset)
    else:
        _ndarray()(array.shape, array.dtype, buffer, offset)[...] = array


def clear(buffer: Buffer) -> None:
    _ndarray()(len(buffer), "u1", buffer).fill(0)


def first_item_offset(array: Any) -> int:
    """From the array's lowest byte; it is not 0 if a stride is negative."""
    return sum((1 - n) * stride for n, stride in zip(array.shape, array.strides) if stride < 0)


def rebuild_array(data: memoryview, dtype: Any, shape: tuple[int, ...], offset: int,
                  strides: tuple[int, ...] | None, order: str) -> Any:
    # The view's exporter is the base, so that releasing the memoryview frees nothing.
    return _ndarray()(shape, dtype, data.obj, offset, strides, order)


def new_array(allocate: Any, shape: Any, dtype: Any) -> Any:
    """Arguments as numpy.empty() takes them. With a dtype of torch's, it makes a tensor."""
    import numpy
    torch = sys.modules.get("torch")
    if torch and isinstance(dtype, torch.dtype):
        items = torch.empty(0, dtype=dtype)
        return rebuild_tensor(new_array(allocate, shape, _as_array(torch, items).dtype), dtype,
                              False)

    dtype = numpy.dtype(dtype)
    if dtype.hasobject:
        raise TypeError("an array of Python objects cannot lie in shared memory")
    if dtype.itemsize == 0:
        dtype = numpy.empty(0, dtype).dtype
    try:
        shape = (operator.index(shape),)
    except TypeError:
        shape = tuple(map(operator.index, shape))
    if shape and min(shape) < 0:
        raise ValueError("negative dimensions are not allowed")
    return numpy.ndarray(shape, dtype, allocate(math.prod(shape) * dtype.itemsize))


def _as_array(torch: Any, tensor: Any) -> Any:
    """The same memory. NumPy lacks some of torch's types, so integers of their size stand in."""
    integers = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
    tensor = tensor.detach().resolve_conj().resolve_neg()
    return tensor.view(integers.get(tensor.element_size(), tensor.dtype)).numpy()


def reduce_tensor(torch: Any, tensor: Any) -> Any:
    """How to pickle a tensor as an array; None leaves it to torch.multiprocessing."""
    dense = tensor.layout == torch.strided
    if tensor.device.type != "cpu" or dense and tensor.is_shared():
        return None

    # torch may keep a sparse tensor that it has unpickled for good, so that must be no view.
    if not dense:
        return pickle.loads, (pickle.dumps(tensor),)

    # torch's own pickle of a subclass, such as Parameter, may come back here with a plain tensor.
    if (type(tensor) is not torch.Tensor or tensor.is_quantized or tensor.is_nested
            or any(getattr(tensor, "names", ()))  # torch 2.13 has dropped named tensors
            or vars(tensor) or sys.modules.get("numpy") is None):
        return NotImplemented
    return rebuild_tensor, (_as_array(torch, tensor), tensor.dtype, tensor.requires_grad)


def rebuild_tensor(array: Any, dtype: Any, requires_grad: bool) -> Any:
    import torch

    # A tensor cannot be read-only, so only a copy keeps it from changing what others share.
    tensor = torch.from_numpy(array if array.flags.writeable else array.copy("K")).view(dtype)
    return tensor.requires_grad_(requires_grad)
