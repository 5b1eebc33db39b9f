from libc.stdint cimport int64_t, uint8_t

from pitfeed.engine.decode.entries cimport Entries, Entry
from pitfeed.engine.markets cimport Market, Markets
from pitfeed.engine.publish.output cimport Output
from pitfeed.engine.publish.publisher cimport Publisher
from pitfeed.engine.recovery.queue cimport Queue
from pitfeed.engine.publish.trades cimport Trades


cdef class BookBuilder:
    cdef Markets markets
    cdef Output out
    cdef Publisher publisher
    cdef Trades trades
    cdef Queue queue
    cdef object directory
    cdef object listener  # Hears of damage, channel resets and snapshots in the stream.
    cdef bint event_open
    cdef bint conflated  # Only the subscribed instruments have updates.
    cdef bint in_session  # A conflated TCP session has been seen from its start.
    cdef int64_t contradictions, rpt_seq_breaks, unknown_entries

    cdef int open(self, Output out, listener) except -1
    cpdef apply(self, Entries entries)
    cdef int apply_rare(self, const Entry* e, Entries entries) except -1
    cdef int apply_odd_level(self, Market* m, const Entry* e) except -1
    cdef int apply_odd_order(self, Market* m, const Entry* e) except -1
    cdef int check_sequence(self, Market* m, const Entry* e) except -1
    cdef int damage(self, Market* m, bint orders) except -1
    cdef int contradict(self, Market* m, bint orders) except -1
    cdef int define(self, instrument, str source) except -1
    cdef int end_event(self) except -1
    cdef int interrupt(self) except -1
    cdef int suspend(self) except -1
    cdef int reset(self) except -1
