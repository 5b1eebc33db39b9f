"""Fetches the books that the next packets will touch into the cache. It changes nothing.

On a large channel each packet waits for memory three times in a row: for its instrument's slot,
the instrument, and its levels or order. Taking each step for many packets at once overlaps the
waits.
"""

from libc.stdint cimport uint32_t
from libc.string cimport memcpy

from pitfeed.engine.decode.entries cimport ORDER_ENTRY, Entry
from pitfeed.engine.securities cimport Security, find, first_slot
from pitfeed.engine.book.orders cimport home
from pitfeed.packets cimport INCREMENTAL_B, PACKET_HEADER

cdef enum:
    MOST_ENTRIES = 256
    MANY_INSTRUMENTS = 500
    MANY_ORDER_SLOTS = 50_000


cdef bint outgrows_cache(Securities securities) noexcept:
    cdef size_t slots = 0
    if securities.count >= MANY_INSTRUMENTS:
        return True
    for i in range(securities.count):
        slots += securities.all[i].table.mask
    return slots >= MANY_ORDER_SLOTS


cdef int warm(
    Securities securities, Decoder decoder, Entries scratch, const Datagram* datagrams, int64_t seq
) except -1:
    """For the next LOOKAHEAD datagrams. Packet `seq` is the last that was applied."""
    cdef const Entry* e
    cdef const Security* s
    cdef const Entry* wanted[MOST_ENTRIES]
    cdef const Security* found[MOST_ENTRIES]
    cdef uint32_t number
    cdef int side
    cdef Py_ssize_t i, count = 0
    scratch.count = 0
    for i in range(LOOKAHEAD):
        if datagrams[i].feed <= INCREMENTAL_B and datagrams[i].length > PACKET_HEADER:
            memcpy(&number, datagrams[i].data, 4)
            if number > seq:
                seq = number
                decoder.skim(datagrams[i].data, datagrams[i].length, scratch)
    for i in range(min(scratch.count, MOST_ENTRIES)):
        wanted[count] = &scratch.items[i]
        count += scratch.items[i].kind <= ORDER_ENTRY
    for i in range(count):
        fetch(securities.slots + first_slot(securities, wanted[i].security_id), 1)
    for i in range(count):
        found[i] = find(securities, wanted[i].security_id)
        fetch(found[i], 3)
    for i in range(count):
        e, s = wanted[i], found[i]
        if s == NULL:
            continue
        if e.kind == ORDER_ENTRY:
            fetch(s.table.slots + home(&s.table, e.order_id), 2)
        else:
            for side in range(4):
                fetch(s.sides[side].levels, 3 if side < 2 else 1)
    return 0
