from libc.stdint cimport int64_t


cdef class Clock:
    cdef int64_t now
    cdef int64_t last_heard  # When the last incremental packet came.
    cdef bint rescheduled  # A timer may have moved.
