"""Builds a book aside, from a snapshot and the queued entries that came after it."""

from libc.stdint cimport uint32_t

from pitfeed.batch.records cimport DELETE, NEW, NULL32, NULL64, NULL_ID
from pitfeed.engine.decode.entries cimport *
from pitfeed.engine.book.levels cimport empty_ladder, update_ladder
from pitfeed.engine.markets cimport MOST_LEVELS, side_of
from pitfeed.engine.book.orders cimport drop_order, empty_orders, is_sound_order, put_order
from pitfeed.engine.recovery.queue cimport Queued, queued_at


cdef list queued_after(Queue queue, const Market* m, int64_t seq):
    """The places of an instrument's entries in packets after `seq`, oldest first."""
    cdef list places = []
    cdef int64_t place = m.last_queued
    while place >= queue.oldest and queued_at(queue, place).seq > seq:
        places.append(place)
        place = queued_at(queue, place).previous
    places.reverse()
    return places


cdef const Queued* latest(Queue queue, const Market* m, int64_t seq, bint with_rpt_seq) noexcept:
    """An instrument's last queued entry up to packet `seq`, unless it was redefined since."""
    cdef const Queued* item = queued_at(queue, m.last_queued)
    while item != NULL and item.entry.kind != REDEFINED:
        if item.seq <= seq and (item.entry.kind <= LIMITS_ENTRY or not with_rpt_seq):
            return item
        item = queued_at(queue, item.previous)
    return NULL


cdef bint is_torn(Queue queue, const Market* m, int64_t seq, int64_t ts_event) noexcept:
    """Whether a snapshot's TransactTime shows that it may not hold all of packet `seq`."""
    cdef const Entry* end = queue.packet_end(seq)
    cdef int64_t event_start = seq
    if end != NULL and end.flags:
        if end.size < queue.floor or end.size < 0:
            return True  # Cut inside an event whose beginning is not in hand.
        event_start = end.size
    cdef const Queued* item = latest(queue, m, seq, False)
    if item == NULL:
        return False
    if item.seq == seq:
        return item.entry.ts_event != ts_event
    return item.seq >= event_start and item.entry.ts_event > ts_event


cdef bint is_out_of_step(Queue queue, const Market* m, int64_t seq, int64_t rpt_seq) noexcept:
    """Whether a snapshot holds entries that have not come yet, or lacks some up to packet `seq`."""
    cdef const Queued* newest = latest(queue, m, NULL64, True)
    cdef const Queued* included = latest(queue, m, seq, True)
    return (newest != NULL and newest.entry.rpt_seq < rpt_seq) or (
        included != NULL and included.entry.rpt_seq > rpt_seq
    )


cdef bint apply_level(Markets markets, Market* fresh, const Entry* e) except -1:
    cdef int side = side_of(e.type)
    if side < 0:
        return True
    fresh.has_implied |= side >> 1
    if not fresh.depth_known[side >> 1] and fresh.sides[side].depth < e.level <= MOST_LEVELS:
        markets.deepen(fresh, side >> 1, e.level)
    return update_ladder(&fresh.sides[side], e)


cdef bint load_levels(Markets markets, Market* fresh, list levels) except -1:
    cdef Entry e
    cdef int book
    e.action = NEW
    for e.type, level, _, _, _ in levels:
        book = side_of(e.type) >> 1
        if not fresh.depth_known[book] and fresh.sides[2 * book].depth < level <= MOST_LEVELS:
            markets.deepen(fresh, book, level)
    for e.type, level, price, size, orders in levels:
        if level != fresh.sides[side_of(e.type)].count + 1:
            return False
        e.level, e.orders = level, NULL32 if orders is None else orders
        e.price, e.size = NULL64 if price is None else price, NULL64 if size is None else size
        if not apply_level(markets, fresh, &e):
            return False
    return True


cdef bint load_orders(Market* fresh, list orders) except -1:
    cdef Entry e
    e.action = NEW
    for e.type, e.order_id, priority, price, e.size in orders:
        e.priority = NULL_ID if priority is None else priority
        e.price = NULL64 if price is None else price
        if e.type == b"J":
            continue
        if not is_sound_order(&e):
            return False
        put_order(&fresh.table, &e, e.type & 1)
    return True


cdef void empty(Market* fresh) noexcept:
    empty_orders(&fresh.table)
    for side in range(4):
        empty_ladder(&fresh.sides[side])


cdef bint catch_up(
    Markets markets, Queue queue, Market* fresh, list places, bint orders, bint from_empty
) except -1:
    """Apply queued entries to the orders, or else the prices. False if they do not fit."""
    cdef const Entry* e
    cdef uint32_t included = fresh.rpt_seq
    for place in places:
        e = &queued_at(queue, place).entry
        if e.kind == REDEFINED:
            if e.action == DELETE:
                empty(fresh)
                fresh.rpt_seq = included = 0
            elif not from_empty:
                return False
            continue
        if not orders and e.kind <= LIMITS_ENTRY:
            if 0 < e.rpt_seq <= included and fresh.rpt_seq == included:
                continue
            if fresh.rpt_seq and e.rpt_seq and e.rpt_seq != fresh.rpt_seq + 1:
                return False
            fresh.rpt_seq = e.rpt_seq
        if (e.kind == LEVEL_ENTRY or e.kind == ORDER_ENTRY) and e.type == b"J":
            empty(fresh)
        elif not orders:
            if e.kind == LEVEL_ENTRY and not apply_level(markets, fresh, e):
                return False
        elif e.kind == TOP_ORDERS:
            empty_orders(&fresh.table)
        elif e.kind == ORDER_ENTRY:
            # Each entry restates its order, so one that the snapshot includes does no harm.
            if not is_sound_order(e):
                return False
            if e.action == DELETE:
                drop_order(&fresh.table, e.order_id)
            else:
                put_order(&fresh.table, e, e.type & 1)
    return True
