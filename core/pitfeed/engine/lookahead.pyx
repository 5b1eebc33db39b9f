"""Fetches the books that the next packets will touch into the cache. It changes nothing.

On a large channel each packet waits for memory three times in a row: for its instrument's slot,
the instrument, and its levels or order. Taking each step for many packets at once overlaps the
waits.
"""

from libc.stdint cimport uint32_t
from libc.string cimport memcpy

from pitfeed.batch.records cimport Level
from pitfeed.engine.entries cimport LEVEL_ENTRY, ORDER_ENTRY, Entry
from pitfeed.engine.markets cimport Market, first_slot, slot_of
from pitfeed.engine.orders cimport home
from pitfeed.packets cimport INCREMENTAL_B, PACKET_HEADER

cdef extern from *:
    void __builtin_prefetch(const void*)

cdef enum:
    LINE = 64
    MANY_INSTRUMENTS = 500
    MANY_ORDER_SLOTS = 50_000


cdef bint outgrows_cache(Markets markets) noexcept:
    cdef size_t slots = 0
    if markets.count >= MANY_INSTRUMENTS:
        return True
    for i in range(markets.count):
        slots += markets.all[i].table.mask
    return slots >= MANY_ORDER_SLOTS


cdef inline void fetch(const void* start, size_t size) noexcept:
    cdef size_t at = <size_t>start & ~<size_t>(LINE - 1)
    while at < <size_t>start + size:
        __builtin_prefetch(<void*>at)
        at += LINE


cdef int warm(
    Markets markets, Decoder decoder, Entries scratch, const Datagram* datagrams, int64_t seq
) except -1:
    """For the next LOOKAHEAD datagrams. Packet `seq` is the last that was applied."""
    cdef const Entry* e
    cdef const Market* m
    cdef const Market* last = NULL
    cdef uint32_t number
    cdef Py_ssize_t i
    scratch.count = 0
    for i in range(LOOKAHEAD):
        if datagrams[i].feed <= INCREMENTAL_B and datagrams[i].length > PACKET_HEADER:
            memcpy(&number, datagrams[i].data, 4)
            if number > seq:
                seq = number
                decoder.skim(datagrams[i].data, datagrams[i].length, scratch)
    for i in range(scratch.count):
        if scratch.items[i].kind <= ORDER_ENTRY:
            __builtin_prefetch(markets.slots + first_slot(markets, scratch.items[i].security_id))
    for i in range(scratch.count):
        if scratch.items[i].kind <= ORDER_ENTRY:
            m = slot_of(markets, scratch.items[i].security_id).market
            if m != NULL and m != last:
                fetch(m, sizeof(Market))
                last = m
    last = NULL
    for i in range(scratch.count):
        e = &scratch.items[i]
        m = slot_of(markets, e.security_id).market if e.kind <= ORDER_ENTRY else NULL
        if m == NULL:
            continue
        if e.kind == ORDER_ENTRY and m.table.slots != NULL:
            fetch(m.table.slots + home(&m.table, e.order_id), LINE + 1)
        elif e.kind == LEVEL_ENTRY and m != last:
            last = m
            for side in range(4):
                fetch(m.sides[side].levels, m.sides[side].count * sizeof(Level))
    return 0
