from libc.stdint cimport int64_t

from pitfeed.engine.book.builder cimport BookBuilder
from pitfeed.engine.markets cimport Market, Markets
from pitfeed.engine.recovery.queue cimport Queue


cdef class Books:
    cdef BookBuilder builder
    cdef Markets markets
    cdef Queue queue
    cdef readonly int64_t seq
    cdef readonly bint sequenced
    cdef int64_t matched, mismatched

    cdef bint replace(self, Market* m, bint orders, snapshot, list places) except -1
    cdef bint adopt_prices(self, Market* m, Market* fresh) noexcept
    cdef bint adopt_orders(self, Market* m, Market* fresh) noexcept
    cdef int restore_status(self, Market* m, status, trade_date, int64_t seq) except -1
    cdef int restore_values(self, Market* m, snapshot, list places) except -1
