from libc.stdint cimport int64_t

from pitfeed.engine.book.orders cimport OrderSlot
from pitfeed.engine.decode.entries cimport Entry
from pitfeed.engine.publish.publisher cimport Publisher
from pitfeed.engine.securities cimport Security


cdef class Audit:
    cdef Publisher publisher
    cdef int64_t mismatched

    cdef int follow(self, Security* s, const OrderSlot* before, const Entry* e) except -1
    cdef bint passes(self, Security* s) except -1
    cdef int sum_orders(self, Security* s) except -1
