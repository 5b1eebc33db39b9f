from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t

# Entry kinds, in the order of entries.KINDS. Those up to LIMITS carry a RptSeq.
cdef enum:
    LEVEL_ENTRY, TRADE_ENTRY, STATISTIC_ENTRY, LIMITS_ENTRY
    ORDER_ENTRY, TOP_ORDERS, FILL_ENTRY, END_OF_TRADES, END_OF_EVENT
    HEARTBEAT, CHANNEL_RESET, OBJECT
    # Only in the recovery queue.
    REDEFINED, END_OF_PACKET

# MatchEventIndicator
cdef enum:
    LAST_TRADE = 0x01
    LAST_OF_EVENT = 0x80


# One cache line. Only the fields of an entry's kind are set: entries.FIELDS lists them.
cdef struct Entry:
    int64_t ts_event
    int64_t price  # Limits: the high limit.
    int64_t size  # Limits: the low limit. An object: its place in `Entries.objects`.
    uint64_t order_id  # A trade: its id.
    uint64_t priority  # Limits: the maximum variation.
    int32_t security_id
    uint32_t rpt_seq
    int32_t orders
    uint16_t trade_date
    uint8_t kind
    uint8_t action
    uint8_t type
    uint8_t level
    uint8_t flags


cdef Entry entry_from(str kind, ts_event, dict fields) except *


cdef class Packet:
    cdef const uint8_t* data
    cdef bytes owner
    cdef readonly uint32_t length
    cdef readonly int feed
    cdef readonly int64_t seq
    cdef readonly int64_t sending_time
    cdef readonly int64_t ts_recv

    cpdef Packet copy(self)


cdef class Entries:
    cdef Entry* items
    cdef Py_ssize_t count
    cdef Py_ssize_t capacity
    cdef list objects
    cdef readonly int messages
    cdef readonly list unknown

    cdef int reserve(self, Py_ssize_t more) except -1
    cpdef clear(self)
