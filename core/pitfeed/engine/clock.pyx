"""The engine's time, which is that of the packets that it is given.

It runs on evenly when the host's clock is set, so that every wait keeps its length.
"""

cimport cython


@cython.final
cdef class Clock:
    pass
