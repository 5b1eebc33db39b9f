from libc.stdint cimport int64_t, uint8_t, uint64_t

from pitfeed.engine.decode.entries cimport Entry
from pitfeed.engine.markets cimport Market, Markets
from pitfeed.engine.publish.output cimport Output


cdef struct PendingOrder:
    Market* market
    uint64_t order_id
    uint64_t priority
    int64_t price
    int64_t size
    uint8_t action
    uint8_t side


cdef class Publisher:
    cdef Markets markets
    cdef Output out
    cdef object directory
    cdef PendingOrder* pending
    cdef Py_ssize_t pending_count
    cdef bint has_orders  # The channel carries order-level data.
    cdef int64_t crossed

    cdef int order(self, Market* m, const Entry* e, uint8_t action, uint8_t side) except -1
    cdef int value(self, const Market* m, const Entry* e, bint snapshot) except -1
    cdef int flush_orders(self, bint event_ended) except -1
    cdef int publish(self) except -1
    cdef int restate_orders(self, Market* m) except -1
    cdef int check_crossed(self, Market* m) except -1
