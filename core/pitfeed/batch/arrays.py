"""Python values as Arrow arrays.

`pyarrow.array` does the same, but first imports pandas, which takes as long as a short replay.
"""

from array import array
from collections.abc import Iterable, Sequence
from datetime import date
from itertools import accumulate
from typing import Any

import pyarrow as pa

_EPOCH = date(1970, 1, 1)


def to_array(values: Sequence[Any], kind: Any) -> Any:
    """A struct's value is a dict, and a timestamp's is an integer."""
    if pa.types.is_dictionary(kind):
        return to_array(values, kind.value_type).dictionary_encode()
    buffers, children = [_bits(value is not None for value in values)], None
    if pa.types.is_struct(kind):
        children = [to_array([v and v[each.name] for v in values], each.type) for each in kind]
    elif pa.types.is_list(kind):
        buffers.append(_offsets(value or () for value in values))
        children = [to_array([item for value in values for item in value or ()], kind.value_type)]
    elif pa.types.is_string(kind):
        texts = [(value or "").encode() for value in values]
        buffers += [_offsets(texts), b"".join(texts)]
    elif pa.types.is_boolean(kind):
        buffers.append(_bits(values))
    elif pa.types.is_date(kind):
        buffers.append(array("i", [((day or _EPOCH) - _EPOCH).days for day in values]).tobytes())
    elif pa.types.is_timestamp(kind):  # CME's times are unsigned, and Arrow's end in 2262.
        buffers.append(array("q", [min(value or 0, 2**63 - 1) for value in values]).tobytes())
    else:
        code = {"int32": "i", "int64": "q", "uint64": "Q"}[str(kind)]
        buffers.append(array(code, [value or 0 for value in values]).tobytes())
    wrapped = [pa.py_buffer(each) for each in buffers]
    return pa.Array.from_buffers(kind, len(values), wrapped, children=children)


def _bits(flags: Iterable[object]) -> bytes:
    digits = "".join("1" if flag else "0" for flag in flags)
    return int("0" + digits[::-1], 2).to_bytes(len(digits) // 8 + 1, "little")


def _offsets(values: Iterable[Sequence[Any]]) -> bytes:
    return array("i", accumulate(map(len, values), initial=0)).tobytes()
