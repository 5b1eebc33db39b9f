from libc.stdint cimport int64_t

from pitfeed.engine.book.builder cimport BookBuilder
from pitfeed.engine.decode.decoder cimport Decoder
from pitfeed.engine.decode.entries cimport Entries, Packet
from pitfeed.engine.publish.output cimport Output
from pitfeed.engine.recovery.books cimport Books


cdef class Stream:
    cdef Decoder decoder
    cdef BookBuilder builder
    cdef Books books
    cdef Output out
    cdef Entries entries
    cdef object strategy, feeds, early
    cdef set unknown_seen
    cdef bint snapshots_waiting
    cdef bint unsettled  # The next packet needs more than applying, even if it is in sequence.
    cdef bint rescheduled  # A timer may have moved.
    cdef bint in_gap
    cdef int64_t now  # The engine's clock.
    cdef int64_t last_heard
    cdef int64_t newest_time  # The latest time, sent or transacted, on the incremental feed.
    cdef int64_t valid_from  # A loop packet sent before this describes books that are gone.
    cdef int64_t replay_last
    cdef int64_t packets, malformed, gaps, lost, replayed, messages, unknown_templates

    cdef object consult(self)
    cpdef bint check(self, Packet packet) except -1
    cpdef bint accept(self, Packet packet) except -1
    cdef int note_unknown(self) except -1
    cdef int settle(self, Packet packet) except -1
    cdef int begin(self, Packet packet) except -1
    cdef int lose(self, int64_t first, Packet following) except -1
    cdef int pause(self) except -1
    cdef int release_snapshots(self) except -1
    cdef int publish(self) except -1
    cdef int stamp(self, Packet packet) except -1
