from libc.stdint cimport int64_t

from pitfeed.engine.markets cimport Market, Markets
from pitfeed.engine.recovery.queue cimport Queue


cdef list queued_after(Queue queue, const Market* m, int64_t seq)
cdef bint is_torn(Queue queue, const Market* m, int64_t seq, int64_t ts_event) noexcept
cdef bint is_out_of_step(Queue queue, const Market* m, int64_t seq, int64_t rpt_seq) noexcept
cdef bint load_levels(Markets markets, Market* fresh, list levels) except -1
cdef bint load_orders(Market* fresh, list orders) except -1
cdef bint catch_up(
    Markets markets, Queue queue, Market* fresh, list places, bint orders, bint from_empty
) except -1
