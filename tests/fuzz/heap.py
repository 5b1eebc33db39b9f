"""Buffers whose end AddressSanitizer can see, and ways to spoil their content."""

import ctypes
import sys

from tests.tcp.fuzzing import mangle

_poison = getattr(ctypes.CDLL(None), "__asan_poison_memory_region", None)
SANITIZED = _poison is not None
_CONTENT = sys.getsizeof(b"") - 1
_EDGES = (0, 1, 2, 9, 10, 11, 0x7F, 0x80, 0xFF, 0x100, 0x7FFF, 0xFFFF, 2**31 - 1, 2**31, 2**32 - 1)


def exact(data):
    """A copy in a heap block of its own. Even the zero that Python puts behind it is a fault."""
    copy = bytes(bytearray(data))
    if SANITIZED and len(copy) > 1:  # Shorter ones are shared.
        _poison(ctypes.c_void_p(id(copy) + _CONTENT + len(copy)), ctypes.c_size_t(1))
    return copy


def spoil(rng, data):
    """Cut short, mangled, or with a number at an edge of its range."""
    for _ in range(rng.choice((1, 1, 1, 2, 5))):
        if not data:
            break
        at, draw = rng.randrange(len(data)), rng.random()
        if draw < 0.2:
            data = data[:at]
        elif draw < 0.4:
            data = mangle(rng, data)
        else:
            width = rng.choice((1, 1, 2, 4, 8))
            top = 256**width
            number = rng.choice((*_EDGES, top // 2 - 1, top // 2, top - 1, rng.randrange(top)))
            piece = (number % top).to_bytes(width, rng.choice(("little", "little", "big")))
            data = (data[:at] + piece + data[at + width :])[: len(data)]
    return data
