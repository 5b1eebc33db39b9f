"""The book builder: applies entries, and stops vouching for a book as soon as it cannot."""

from pitfeed.batch.records cimport *
from pitfeed.engine.decode.entries cimport *
from pitfeed.engine.book.levels cimport update_ladder
from pitfeed.engine.markets cimport *
from pitfeed.engine.book.orders cimport drop_order, empty_orders, is_sound_order, put_order

from pitfeed.engine.directory import Directory
from pitfeed.engine.options import BookBuilderOptions
from pitfeed.events import Event, Instrument, Status


cdef inline int apply_level(BookBuilder builder, Market* m, const Entry* e) except -1:
    cdef int side = side_of(e.type)
    if side < 0 or m.prices != IN_SEQUENCE or not update_ladder(&m.sides[side], e):
        return builder.apply_odd_level(m, e)
    m.has_implied |= side >> 1
    touch(builder.markets, m, OUTRIGHT_CHANGED << (side >> 1))
    return 0


cdef inline int apply_order(BookBuilder builder, Market* m, const Entry* e) except -1:
    cdef uint8_t action = e.action, side = e.type & 1
    cdef bint known
    builder.publisher.has_orders = True
    if m.orders >= LOST or not is_sound_order(e):
        if not builder.apply_odd_order(m, e):
            return 0
    known = drop_order(&m.table, e.order_id) if action == DELETE else put_order(&m.table, e, side)
    if action != NEW and not known and m.orders == IN_SEQUENCE:
        builder.contradict(m, True)
        if m.orders >= LOST:
            return 0
        if action != DELETE:
            put_order(&m.table, e, side)
    if not m.dirty & RESTATE_ORDERS:
        builder.publisher.order(m, e, CHANGE if known and action == NEW else action, side)
    return 0


cdef Market* first_seen(BookBuilder builder, int security_id) except NULL:
    cdef Market* m = builder.markets.create(security_id)
    # Nothing was lost, yet it has no definition: packet 1 followed a reset in mid-week.
    if m.prices == IN_SEQUENCE and not builder.conflated:
        m.statistics_lost = True
        builder.listener._on_damage(security_id, "prices")
    return m


cdef class BookBuilder:
    """Books by price and by order, and every other event."""

    Options = BookBuilderOptions

    def __init__(self, options=None):
        pass

    cdef int open(self, Output out, listener) except -1:
        if self.out is not None:
            raise ValueError("a book builder serves one engine")
        self.out, self.listener = out, listener
        self.markets, self.queue, self.directory = Markets(), Queue(), Directory()
        self.publisher = Publisher(self.markets, out, self.directory)
        self.trades = Trades(self.markets, out)
        return 0

    cpdef apply(self, Entries entries):
        cdef const Entry* e
        cdef Market* m = NULL
        cdef Py_ssize_t i
        for i in range(entries.count):
            e = &entries.items[i]
            if e.kind > TOP_ORDERS:
                if e.kind == END_OF_EVENT:
                    self.out.stamp.ts_event = e.ts_event
                    self.end_event()
                else:
                    self.apply_rare(e, entries)
                continue
            self.out.stamp.ts_event = e.ts_event
            self.event_open = True
            if self.trades.count and e.kind != TRADE_ENTRY:
                self.trades.publish(True)
            if m == NULL or m.security_id != e.security_id:
                m = slot_of(self.markets, e.security_id).market
                if m == NULL:
                    m = first_seen(self, e.security_id)
            if e.kind <= LIMITS_ENTRY:
                if m.prices != IN_SEQUENCE or e.rpt_seq != m.rpt_seq + 1:
                    self.check_sequence(m, e)
                m.rpt_seq = e.rpt_seq
            if e.kind == LEVEL_ENTRY:
                apply_level(self, m, e)
            elif e.kind == ORDER_ENTRY:
                apply_order(self, m, e)
            elif e.kind == TRADE_ENTRY:
                self.trades.add(e)
            elif e.kind == TOP_ORDERS:
                self.publisher.has_orders = True
                empty_orders(&m.table)
                m.orders = IN_SEQUENCE
                touch(self.markets, m, RESTATE_ORDERS)
            else:
                self.publisher.value(m, e, False)
            if self.queue.running:
                self.queue.push(e, m, self.out.stamp.seq)

    cdef int end_event(self) except -1:
        if self.trades.count or self.trades.fill_count:
            self.trades.publish(True)
        self.trades.start_unseen = self.event_open = False
        self.queue.last_event_end = self.out.stamp.seq
        return self.publisher.publish()

    cdef int apply_rare(self, const Entry* e, Entries entries) except -1:
        if e.kind == FILL_ENTRY:
            self.event_open = True
            return self.trades.add(e)
        if e.kind == HEARTBEAT:
            return self.end_event()
        if e.kind == END_OF_TRADES:
            return self.trades.publish(True)
        if e.kind == CHANNEL_RESET:
            self.out.stamp.ts_event = e.ts_event
            self.out.report("reset", "channel reset: every book is empty", NULL, {})
            self.reset()
            self.event_open = False
            self.listener._on_reset()
            return 0
        item = entries.objects[e.size]
        if isinstance(item, Instrument):
            return self.define(item, "incremental")
        if not isinstance(item, Event):
            self.listener._on_snapshot(item)
            return 0
        self.out.stamp.ts_event = e.ts_event
        self.event_open = True
        if isinstance(item, Status):
            self.directory.note_status(item, self.out.stamp.seq)
        security_id = getattr(item, "security_id", None)
        return self.out.emit(
            item, NULL if security_id is None else slot_of(self.markets, security_id).market
        )

    cdef int apply_odd_level(self, Market* m, const Entry* e) except -1:
        """A level entry that is no plain update of a trusted side."""
        cdef int side = side_of(e.type)
        if e.type == b"w" or e.type == b"x":
            return self.publisher.value(m, e, False)
        if e.type == b"J":
            self.markets.empty(m)
            return 0
        if side < 0:
            self.unknown_entries += 1
            return 0
        m.has_implied |= side >> 1
        if m.prices != IN_SEQUENCE:
            return 0
        touch(self.markets, m, OUTRIGHT_CHANGED << (side >> 1))
        if m.sides[side].depth < e.level <= MOST_LEVELS:
            if m.depth_known[side >> 1]:
                # The definition is out of date, so its depth is only a guess until the next.
                m.depth_known[side >> 1] = False
                self.directory.updated.pop(m.security_id, None)
            self.markets.deepen(m, side >> 1, e.level)
            if update_ladder(&m.sides[side], e):
                return 0
        self.contradict(m, False)
        # If the strategy chose to rebuild, the entry is the first news. If even that fails, it
        # was never applied, and what it did to the exchange's book is unknown.
        if m.prices == IN_SEQUENCE and not update_ladder(&m.sides[side], e):
            m.prices = LOST
        return 0

    cdef int apply_odd_order(self, Market* m, const Entry* e) except -1:
        """Returns whether the entry can be applied after all."""
        if e.type == b"J":
            self.markets.empty(m)
            return False
        if not is_sound_order(e):
            self.unknown_entries += 1
            if m.orders == IN_SEQUENCE:
                self.contradict(m, True)
            return False
        if m.orders == LOST:
            self.damage(m, True)
        return m.orders < LOST

    cdef int check_sequence(self, Market* m, const Entry* e) except -1:
        """An entry that does not simply continue a trusted instrument's RptSeq."""
        cdef Market* other
        if m.prices == IN_SEQUENCE:
            # Conflated TCP sends 0, and an instrument's first entry may have any number.
            if e.rpt_seq and m.rpt_seq:
                self.rpt_seq_breaks += 1
                self.out.report_repeat(
                    "rpt_seq", f"RptSeq went from {m.rpt_seq} to {e.rpt_seq} with no gap", m
                )
                self.damage(m, False)
                if m.orders == IN_SEQUENCE:
                    self.damage(m, True)
        elif m.prices == SUSPECT and e.rpt_seq == m.rpt_seq + 1:
            m.prices, m.by_rpt_seq = IN_SEQUENCE, True
            touch(self.markets, m, CHECK_STATE)
        elif self.in_session and m.prices == LOST and not m.heard:
            # The gateway sends no snapshot of a book that has never had an order.
            self.markets.start_empty(m)
        elif m.prices != REPORTED:
            if e.rpt_seq and e.rpt_seq <= m.rpt_seq:
                # The gap hid a channel reset, so no RptSeq from before it proves anything.
                for i in range(self.markets.count):
                    other = self.markets.all[i]
                    if other.prices == SUSPECT or (
                        other.prices == IN_SEQUENCE and other.by_rpt_seq
                    ):
                        self.markets.lose_prices(other)
                    if other.prices != IN_SEQUENCE:
                        other.rpt_seq = 0
            self.damage(m, False)
        m.heard = True
        return 0

    cdef int damage(self, Market* m, bint orders) except -1:
        if orders:
            self.markets.lose_orders(m)
            m.orders = REPORTED
        else:
            self.markets.lose_prices(m)
            m.prices, m.by_rpt_seq = REPORTED, False
        self.listener._on_damage(m.security_id, "orders" if orders else "prices")
        return 0

    cdef int contradict(self, Market* m, bint orders) except -1:
        self.contradictions += 1
        self.out.report_repeat(
            "contradiction",
            f"an update does not fit the book by {'order' if orders else 'price'}",
            m,
        )
        return self.damage(m, orders)

    cdef int define(self, instrument, str source) except -1:
        """`source` is "incremental", "loop" or "file"."""
        before = self.directory.instruments.get(instrument.security_id)
        if not self.directory.note_definition(instrument, source):
            return 0
        cdef bint new = slot_of(self.markets, instrument.security_id).market == NULL
        cdef Market* m = market_of(self.markets, instrument.security_id)
        cdef bint deleted = instrument.action == "delete", exact = True, resized = False
        cdef bint replaced = deleted or (
            before is not None and before.symbol != instrument.symbol
            and (instrument.action == "add" or source == "loop")
        )
        cdef Entry mark
        if self.out.symbols[m.symbol] != instrument.symbol:
            m.symbol = self.out.add_symbol(instrument.symbol)
            # Whoever filters by this symbol has seen nothing of these books so far.
            if m.table.count:
                touch(self.markets, m, RESTATE_ORDERS)
            for side in range(4):
                if m.sides[side].count:
                    touch(self.markets, m, OUTRIGHT_CHANGED if side < 2 else IMPLIED_CHANGED)
        self.out.emit(instrument, m)
        # In a conflated session, a definition may be an old one that a request brought back.
        if replaced and source == "incremental" and self.conflated and m.prices != IN_SEQUENCE:
            self.markets.empty_prices(m)
            self.markets.lose_orders(m)
        elif replaced and source == "incremental":
            self.markets.empty(m)
            m.prices, m.rpt_seq, m.by_rpt_seq = IN_SEQUENCE, 0, False
        for book, depth in enumerate((instrument.depth, instrument.implied_depth)):
            if depth and 0 < depth <= MOST_LEVELS:
                resized |= m.depth_known[<int>book] and m.sides[2 * <int>book].depth != depth
                exact &= self.markets.set_depth(m, book, depth)
                m.has_implied |= book == IMPLIED
        if m.has_implied and m.inverted != instrument.inverted and not new:
            touch(self.markets, m, IMPLIED_CHANGED)
        m.inverted = instrument.inverted
        if new:
            self.markets.assume_shown(m)
        touch(self.markets, m, CHECK_STATE)
        if self.queue.running and (replaced or resized):
            mark.kind, mark.ts_event = REDEFINED, instrument.ts_event
            mark.action = DELETE if replaced and source == "incremental" else CHANGE
            self.queue.push(&mark, m, self.out.stamp.seq + (source != "incremental"))
        if source != "incremental" and (replaced or resized):
            # There is no telling where among the updates the change took effect.
            self.damage(m, False)
            self.damage(m, True)
        elif not exact and m.prices < LOST:
            self.damage(m, False)
        return 0

    cdef int interrupt(self) except -1:
        """Publish what the open event has brought so far: its end will not be seen."""
        self.trades.publish(False)
        self.publisher.flush_orders(False)
        self.event_open = False
        return 0

    cdef int suspend(self) except -1:
        """Packets are lost. RptSeq may yet prove prices; nothing but a snapshot proves orders."""
        cdef Market* m
        self.interrupt()
        for i in range(self.markets.count):
            m = self.markets.all[i]
            m.prices = SUSPECT if m.prices <= SUSPECT else LOST
            self.markets.lose_orders(m)
        self.markets.unseen_prices = max(self.markets.unseen_prices, SUSPECT)
        self.markets.unseen_orders = LOST
        return 0

    cdef int reset(self) except -1:
        cdef Market* m
        self.interrupt()
        for i in range(self.markets.count):
            m = self.markets.all[i]
            if self.conflated and m.prices != IN_SEQUENCE:
                # It may not be subscribed, and then nothing would refill it.
                if m.orders < LOST:
                    self.markets.lose_orders(m)
                continue
            self.markets.empty(m)
            m.statistics_lost |= m.prices != IN_SEQUENCE  # Limits and settlements are not resent.
            m.prices, m.rpt_seq, m.by_rpt_seq = IN_SEQUENCE, 0, False
        if not self.conflated:
            self.markets.unseen_statistics_lost |= self.markets.unseen_prices != IN_SEQUENCE
            self.markets.unseen_prices = self.markets.unseen_orders = IN_SEQUENCE
        self.trades.start_unseen = False
        self.queue.restart(self.out.stamp.seq)
        return 0

    def counters(self):
        return {
            "instruments": self.markets.count,
            "crossed": self.publisher.crossed,
            "contradictions": self.contradictions,
            "rpt_seq_breaks": self.rpt_seq_breaks,
            "unknown_entries": self.unknown_entries,
            "unmatched_fills": self.trades.unmatched_fills,
            "queue_overflow": self.queue.overflowed,
        }
