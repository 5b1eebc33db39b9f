"""What a recovery strategy may do to the books. Each step checks that it is sound."""

cimport cython
from libc.stdlib cimport free
from libc.string cimport memcmp, memset

from pitfeed.batch.records cimport IMPLIED, LIVE, OUTRIGHT, Level
from pitfeed.engine.recovery.catch_up cimport (
    catch_up, is_out_of_step, is_torn, load_levels, load_orders, queued_after
)
from pitfeed.engine.decode.entries cimport *
from pitfeed.engine.book.levels cimport Ladder, forget_ladder
from pitfeed.engine.markets cimport *
from pitfeed.engine.book.orders cimport OrderTable, RestingOrder, empty_orders, probe
from pitfeed.engine.recovery.queue cimport queued_at

from types import MappingProxyType

from msgspec.structs import replace

from pitfeed.engine.decode.notices import STATUSES
from pitfeed.engine.decode.snapshots import OrderSnapshot
from pitfeed.events import Status


cdef bint is_orders(str part) except -1:
    if part not in ("prices", "orders"):
        raise ValueError(f"a part is 'prices' or 'orders', not {part!r}")
    return part == "orders"


cdef inline bint is_unproven(const Market* m, bint orders) noexcept:
    if orders:
        return m.orders != IN_SEQUENCE
    return (
        m.prices != IN_SEQUENCE or m.sides[0].unknown or m.sides[1].unknown
        or (m.has_implied and (m.sides[2].unknown or m.sides[3].unknown))
    )


cdef inline void stand_at(Market* m, bint orders, int64_t seq, int64_t ts_event) noexcept:
    if orders:
        m.orders_seq, m.orders_time = seq, ts_event
    else:
        m.prices_seq, m.prices_time = seq, ts_event


cdef tuple subject(const Entry* e):
    """What an entry gives the latest value of."""
    if e.kind == LIMITS_ENTRY:
        return ()
    return (e.type, e.kind == STATISTIC_ENTRY and e.type == b"4" and e.flags == 5)


@cython.final
cdef class Books:
    def __cinit__(self, BookBuilder builder):
        self.builder, self.markets, self.queue = builder, builder.markets, builder.queue

    @property
    def instruments(self):
        return MappingProxyType(self.builder.directory.instruments)

    @property
    def has_orders(self):
        return self.builder.publisher.has_orders

    @property
    def has_levels(self):
        cdef const Market* m
        for i in range(self.markets.count):
            m = self.markets.all[i]
            if m.sides[0].count > m.sides[0].unknown or m.sides[1].count > m.sides[1].unknown:
                return True
            if m.last_change[0] >= self.queue.first_place:
                return True
        return False

    @property
    def last_definition_time(self):
        return self.builder.directory.last_definition_time

    def start_queue(self, int64_t limit):
        if not self.queue.running and self.sequenced:
            self.queue.running, self.queue.limit = True, 1
            while 2 * self.queue.limit <= limit:
                self.queue.limit *= 2
            self.queue.restart(self.seq)
            if self.builder.event_open:
                self.queue.end_packet(self.seq, True)

    def stop_queue(self):
        self.queue.stop()

    def reaches(self, int64_t last_seq):
        return not self.sequenced or (
            self.queue.running and self.queue.floor <= last_seq <= self.seq
        )

    def invalidate(self):
        for i in range(self.markets.count):
            if self.markets.all[i].prices == SUSPECT:
                self.markets.lose_prices(self.markets.all[i])
        if self.markets.unseen_prices == SUSPECT:
            self.markets.unseen_prices = LOST

    def rebuild(self, int security_id, str part):
        cdef Market* m = market_of(self.markets, security_id)
        if is_orders(part):
            if m.orders >= LOST:
                m.orders = PARTIAL
                if m.orders_shown != LIVE:
                    m.orders_shown = order_state(self.markets, m)  # It was cleared already.
        elif m.prices != IN_SEQUENCE:
            for side in range(4):
                forget_ladder(&m.sides[side])
            m.prices, m.rpt_seq = IN_SEQUENCE, 0
            touch(self.markets, m, OUTRIGHT_CHANGED | IMPLIED_CHANGED)

    def unproven(self, str part):
        cdef bint orders = is_orders(part)
        cdef Py_ssize_t i, count = 0
        for i in range(self.markets.count):
            count += is_unproven(self.markets.all[i], orders)
        return count

    def restore(self, snapshot):
        cdef bint orders = isinstance(snapshot, OrderSnapshot)
        cdef Market* m = market_of(self.markets, snapshot.security_id)
        cdef list places = []
        if orders and snapshot.chunks > 1:
            raise ValueError("join an order snapshot's chunks before restoring it")
        if self.sequenced:
            if (
                not self.reaches(snapshot.last_seq)
                or is_torn(self.queue, m, snapshot.last_seq, snapshot.ts_event)
                or not orders and is_out_of_step(self.queue, m, snapshot.last_seq, snapshot.rpt_seq)
            ):
                return False
            places = queued_after(self.queue, m, snapshot.last_seq)
        if not orders:
            m.statistics_lost |= m.prices != IN_SEQUENCE or (
                self.markets.standalone and snapshot.rpt_seq != m.rpt_seq
            )
        if not self.replace(m, orders, snapshot, places):
            return False
        stamp = &self.builder.out.stamp
        stamp.ts_event = max(stamp.ts_event, snapshot.ts_event)
        if self.markets.standalone:
            stamp.seq, stamp.ts_event = snapshot.last_seq, snapshot.ts_event
            stand_at(m, orders, snapshot.last_seq, snapshot.ts_event)
        if not orders:
            self.restore_values(m, snapshot, places)
        return True

    def assume_empty(self, str part, present, int64_t last_seq):
        cdef bint orders = is_orders(part)
        cdef Market* m
        cdef bint overflowed = not self.reaches(last_seq)
        cdef bint gap_free = self.queue.running and self.queue.first_floor <= last_seq <= self.seq
        if overflowed and not gap_free:
            return False
        for i in range(self.markets.count):
            m = self.markets.all[i]
            # On a busy channel every loop may outlast the queue. A book that has had no entry
            # needs none of it, and any other will be in the next loop.
            if overflowed and m.last_change[orders] >= self.queue.first_place:
                continue
            if is_unproven(m, orders) and m.security_id not in present:
                m.statistics_lost |= not orders
                self.replace(m, orders, None, queued_after(self.queue, m, self.queue.floor))
                stand_at(m, orders, last_seq, self.builder.out.stamp.ts_event)
        if orders:
            self.markets.unseen_orders = IN_SEQUENCE
        else:
            # An empty book may still have missed its limits or settlement.
            self.markets.unseen_statistics_lost |= self.markets.unseen_prices != IN_SEQUENCE
            self.markets.unseen_prices = IN_SEQUENCE
        return True

    def define(self, instrument):
        self.builder.define(instrument, "loop")
        # It has no tag 369, so it counts only while no status has come any other way.
        status = STATUSES.get(instrument.fields.get("MDSecurityTradingStatus"))
        if instrument.action != "delete":
            self.restore_status(market_of(self.markets, instrument.security_id), status, None, 0)

    def delete_undefined(self, present, int64_t since):
        directory = self.builder.directory
        for security_id, instrument in list(directory.instruments.items()):
            if security_id not in present and directory.updated.get(security_id, since) < since:
                self.builder.define(replace(instrument, action="delete", ts_event=since), "loop")

    cdef bint replace(self, Market* m, bint orders, snapshot, list places) except -1:
        """Build the book aside, so that a snapshot that does not fit changes nothing."""
        cdef Market fresh
        cdef bint proven = not is_unproven(m, orders) and self.sequenced, same
        memset(&fresh, 0, sizeof(Market))
        fresh.depth_known, fresh.has_implied = m.depth_known, m.has_implied
        try:
            if orders:
                if snapshot is not None and not load_orders(&fresh, snapshot.orders):
                    return False
            else:
                for side in range(4):
                    self.markets.resize(&fresh.sides[side], m.sides[side].depth)
                if snapshot is not None:
                    fresh.rpt_seq = snapshot.rpt_seq
                    if not load_levels(self.markets, &fresh, snapshot.levels):
                        return False
            if not catch_up(self.markets, self.queue, &fresh, places, orders, snapshot is None):
                return False
            same = self.adopt_orders(m, &fresh) if orders else self.adopt_prices(m, &fresh)
        finally:
            empty_orders(&fresh.table)
            for side in range(4):
                free(fresh.sides[side].levels)
        if orders and snapshot is not None:
            self.builder.publisher.has_orders = True
        if proven and same:
            self.matched += 1
        elif proven and (orders or m.depth_known[OUTRIGHT]):
            self.mismatched += 1
            self.builder.out.report_repeat(
                "mismatch",
                f"the book by {'order' if orders else 'price'} differed from the exchange's "
                "snapshot, which replaces it",
                m,
            )
        return True

    cdef bint adopt_prices(self, Market* m, Market* fresh) noexcept:
        """Swap the levels in. Returns whether they are those held already."""
        cdef bint same = True
        cdef Ladder old
        for side in range(4):
            old = m.sides[side]
            m.sides[side], fresh.sides[side] = fresh.sides[side], old
            if old.count != m.sides[side].count or memcmp(
                old.levels, m.sides[side].levels, old.count * sizeof(Level)
            ):
                touch(self.markets, m, OUTRIGHT_CHANGED << side // 2)
                same &= side >= 2 and not m.depth_known[IMPLIED]
        m.prices, m.rpt_seq, m.has_implied = IN_SEQUENCE, fresh.rpt_seq, fresh.has_implied
        m.by_rpt_seq, m.heard = False, True
        touch(self.markets, m, CHECK_STATE)
        return same

    cdef bint adopt_orders(self, Market* m, Market* fresh) noexcept:
        cdef OrderTable old = m.table
        cdef bint same = old.count == fresh.table.count
        cdef const RestingOrder* a
        cdef const RestingOrder* b
        cdef size_t i
        for i in range(<size_t>old.mask + 1 if same and old.count else 0):
            a = &old.slots[i]
            if a.used:
                b = probe(&fresh.table, a.order_id)
                same &= b.used and (
                    a.priority == b.priority and a.price == b.price and a.size == b.size
                    and a.side == b.side
                )
        m.table, fresh.table = fresh.table, old
        m.orders = IN_SEQUENCE
        touch(self.markets, m, CHECK_STATE if same else RESTATE_ORDERS)
        return same

    cdef int restore_status(self, Market* m, status, trade_date, int64_t seq) except -1:
        if status and self.builder.directory.is_new_status(m.security_id, status, seq):
            event = Status(
                0, 0, 0, 0, 0, m.security_id, None, None, None, status,
                trade_date=trade_date, snapshot=True,
            )
            self.builder.directory.note_status(event, seq)
            self.builder.out.emit(event, m)
        return 0

    cdef int restore_values(self, Market* m, snapshot, list places) except -1:
        """Publish the status and statistics that were missed, unless later news has come."""
        cdef Entry e
        self.restore_status(m, snapshot.status, snapshot.trade_date, snapshot.last_seq)
        if not m.statistics_lost:
            return 0
        m.statistics_lost = False
        newer = set()
        for place in places:
            if queued_at(self.queue, place).entry.kind <= LIMITS_ENTRY:
                newer.add(subject(&queued_at(self.queue, place).entry))
        was_reset = self.sequenced and self.builder.directory.statistics_reset_after(
            m.security_id, snapshot.last_seq
        )
        for kind, fields in snapshot.values:
            e = entry_from(kind, snapshot.ts_event, fields)
            if subject(&e) not in newer and not (was_reset and e.type in b"2e478NO"):
                self.builder.publisher.value(m, &e, True)
        return 0
