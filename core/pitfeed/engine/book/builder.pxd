from pitfeed.engine.book.levels cimport Ladder
from pitfeed.engine.book.orders cimport OrderSlot, OrderTable
from pitfeed.engine.decode.entries cimport Entries, Entry
from pitfeed.engine.securities cimport Security


cdef class BookBuilder:
    cdef object engine_counters  # None until it serves an engine.
    cdef Entries shown  # While a subclass's `apply` is running.
    cdef bint passed_on
    cdef bint in_plugin  # A plugin's storage is being called, in the middle of an update.

    cdef int serve(self, engine_counters) except -1
    cdef bint show(self, Entries entries) except -1

    # Each takes an instrument's four sides, or its order table.
    cdef bint update_level(self, Security* s, int side, const Entry* e) except -1
    cdef const Ladder* read_levels(self, const Security* s) except NULL
    cdef int write_levels(self, Security* s, const Ladder* sides) except -1
    cdef int erase_levels(self, Security* s) except -1
    cdef int update_order(self, Security* s, const Entry* e, OrderSlot* before) except -1
    cdef const OrderTable* read_orders(self, const Security* s) except NULL
    cdef int write_orders(self, Security* s, OrderTable* table) except -1
    cdef int erase_orders(self, Security* s) except -1
