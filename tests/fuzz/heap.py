"""Buffers whose end AddressSanitizer can see."""

import ctypes
import sys

_poison = getattr(ctypes.CDLL(None), "__asan_poison_memory_region", None)
SANITIZED = _poison is not None
_CONTENT = sys.getsizeof(b"") - 1


def exact(data):
    """A copy in a heap block of its own. Even the zero that Python puts behind it is a fault."""
    copy = bytes(bytearray(data))
    if SANITIZED and len(copy) > 1:  # Shorter ones are shared.
        _poison(ctypes.c_void_p(id(copy) + _CONTENT + len(copy)), ctypes.c_size_t(1))
    return copy
