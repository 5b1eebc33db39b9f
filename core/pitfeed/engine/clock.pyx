"""The engine's time, which is that of the packets that it is given."""

cimport cython


@cython.final
cdef class Clock:
    pass
