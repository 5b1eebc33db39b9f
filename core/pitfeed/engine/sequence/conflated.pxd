from pitfeed.engine.book.builder cimport BookBuilder
from pitfeed.engine.decode.entries cimport Packet
from pitfeed.engine.markets cimport Markets
from pitfeed.engine.sequence.stream cimport Stream


cdef class Conflated:
    cdef Stream stream
    cdef BookBuilder builder
    cdef Markets markets
    cdef bint resync_asked

    cdef int offer(self, Packet packet) except -1
    cdef int notify(self, notice) except -1
    cdef int lose_all(self) except -1
    cdef int resync(self) except -1
