"""Writes book, order and statistic records, holding books and orders until their event ends."""

cimport cython
from libc.stdlib cimport free, malloc, qsort
from libc.string cimport memcpy

from pitfeed.batch.records cimport *
from pitfeed.engine.decode.entries cimport LEVEL_ENTRY, LIMITS_ENTRY
from pitfeed.engine.book.levels cimport Ladder
from pitfeed.engine.markets cimport *
from pitfeed.engine.book.orders cimport RestingOrder
from pitfeed.engine.publish.output cimport record

cdef enum:
    MOST_PENDING = 65536
    INDICATIVE = 5  # OpenCloseSettlFlag


cdef inline int shown_levels(const Ladder* side, bint depth_known) noexcept:
    """Unknown slots at the bottom say nothing while the depth itself is a guess."""
    cdef int count = side.count
    if side.unknown and not depth_known:
        while count and side.levels[count - 1].price == NULL64:
            count -= 1
    return count


cdef inline int write_book(Output out, const Market* m, int kind, uint8_t state) except -1:
    cdef const Ladder* sides = &m.sides[2 * kind]
    cdef int bids = shown_levels(sides, m.depth_known[kind])
    cdef int asks = shown_levels(sides + 1, m.depth_known[kind])
    cdef BookRecord* book = <BookRecord*>record(
        out, BOOK, sizeof(BookRecord) + (bids + asks) * sizeof(Level), m
    )
    book.header.kind, book.header.state, book.bids, book.asks = kind, state, bids, asks
    memcpy(book + 1, sides[0].levels, bids * sizeof(Level))
    memcpy(<Level*>(book + 1) + bids, sides[1].levels, asks * sizeof(Level))
    return 0


cdef inline int merge(const Market* m, int side, Level* rows) noexcept:
    """Consolidate one side into `rows`, as deep as the outright book. Returns how many."""
    cdef const Level* a = m.sides[side].levels
    cdef const Level* b = m.sides[side + 2].levels
    cdef const Level* a_end = a + m.sides[side].count
    cdef const Level* b_end = b + m.sides[side + 2].count
    cdef bint descending = (side == BID) != m.inverted
    cdef int count = 0, depth = m.sides[side].depth
    while count < depth and (b < b_end or (a < a_end and m.sides[side].unknown)):
        if (a < a_end and a.price == NULL64) or (b < b_end and b.price == NULL64):
            # An unknown level could be anywhere from here down.
            while count < depth and m.depth_known[OUTRIGHT]:
                rows[count] = Level(NULL64, 0, NULL64)
                count += 1
            return count
        if b == b_end or (a < a_end and a.price != b.price and (a.price > b.price) == descending):
            rows[count] = Level(a.price, a.size, NULL64)
            a += 1
        else:
            rows[count] = Level(b.price, b.size, NULL64)
            if a < a_end and a.price == b.price:
                rows[count].size = <uint64_t>a.size + <uint64_t>b.size
                a += 1
            b += 1
        count += 1
    # Implied levels are few and near the top, so most rows need no comparing.
    cdef int rest = min(depth - count, a_end - a), i
    for i in range(rest):
        rows[count + i] = Level(a[i].price, a[i].size, NULL64)
    return count + rest


cdef inline int write_consolidated(Output out, const Market* m, uint8_t state) except -1:
    cdef uint32_t most = sizeof(BookRecord) + 2 * m.sides[BID].depth * sizeof(Level)
    cdef BookRecord* book = <BookRecord*>record(out, BOOK, most, m)
    book.header.kind, book.header.state = CONSOLIDATED, state
    book.bids = merge(m, BID, <Level*>(book + 1))
    book.asks = merge(m, ASK, <Level*>(book + 1) + book.bids)
    book.header.length = sizeof(BookRecord) + (book.bids + book.asks) * sizeof(Level)
    out.batch.size -= most - book.header.length
    return 0


cdef inline int rank(const RestingOrder* a, const RestingOrder* b, bint inverted) noexcept nogil:
    if a.side != b.side:
        return a.side - b.side
    if a.price != b.price:
        return -1 if (a.price > b.price) == ((a.side == BID) != inverted) else 1
    if a.priority != b.priority:
        return -1 if a.priority < b.priority else 1
    return (a.order_id > b.order_id) - (a.order_id < b.order_id)


cdef int by_priority(const void* a, const void* b) noexcept nogil:
    return rank(<RestingOrder*>a, <RestingOrder*>b, False)


cdef int by_priority_inverted(const void* a, const void* b) noexcept nogil:
    return rank(<RestingOrder*>a, <RestingOrder*>b, True)


@cython.final
cdef class Publisher:
    def __cinit__(self, Markets markets, Output out, directory):
        self.markets, self.out, self.directory = markets, out, directory
        self.pending = <PendingOrder*>malloc(MOST_PENDING * sizeof(PendingOrder))
        if self.pending == NULL:
            raise MemoryError

    def __dealloc__(self):
        free(self.pending)

    cdef int order(self, Market* m, const Entry* e, uint8_t action, uint8_t side) except -1:
        if self.pending_count == MOST_PENDING:
            self.flush_orders(False)
        m.last_order = self.pending_count
        self.pending[self.pending_count] = PendingOrder(
            m, e.order_id, e.priority, e.price, e.size, action, side
        )
        self.pending_count += 1
        return 0

    cdef int value(self, const Market* m, const Entry* e, bint snapshot) except -1:
        """Publish a statistic, limits or a market best."""
        cdef LimitsRecord* limits
        cdef ValueRecord* value
        if e.kind == LIMITS_ENTRY:
            limits = <LimitsRecord*>record(self.out, LIMITS, sizeof(LimitsRecord), m)
            limits.high, limits.low, limits.max_variation = e.price, e.size, <int64_t>e.priority
            limits.header.snapshot = snapshot
            return 0
        value = <ValueRecord*>record(self.out, STATISTIC, sizeof(ValueRecord), m)
        value.header.snapshot, value.price, value.size = snapshot, e.price, e.size
        if e.kind == LEVEL_ENTRY:
            value.header.type, value.header.side = MARKET_BEST, BID if e.type == b"x" else ASK
            if DELETE <= e.action <= DELETE_FROM:
                value.price = value.size = NULL64
            return 0
        value.header.kind = b"5" if e.type == b"4" and e.flags == INDICATIVE else e.type
        value.header.action, value.trade_date, value.flags = e.action, e.trade_date, e.flags
        return 0

    cdef int flush_orders(self, bint event_ended) except -1:
        cdef PendingOrder* p
        cdef OrderRecord* order
        cdef Py_ssize_t i
        for i in range(self.pending_count):
            p = &self.pending[i]
            order = <OrderRecord*>record(self.out, ORDER, sizeof(OrderRecord), p.market)
            order.header.action, order.header.side = p.action, p.side
            order.header.state = order_state(self.markets, p.market)
            order.header.last = event_ended and p.market.last_order == i
            if p.market.dirty & RESTATE_ORDERS or order.header.state != p.market.orders_shown:
                # The restatement that follows is what makes the book whole.
                order.header.state = max(order.header.state, p.market.orders_shown)
                order.header.last = False
            order.order_id, order.priority = p.order_id, p.priority
            order.price, order.size = p.price, p.size
        self.pending_count = 0
        return 0

    cdef int publish(self) except -1:
        """Publish what the event changed: orders, and then each book once."""
        cdef Market* m
        cdef Py_ssize_t i
        cdef uint8_t outright, implied
        if self.pending_count:
            self.flush_orders(True)
        for i in range(self.markets.dirty_count):
            m = self.markets.dirty[i]
            if m.dirty & RESTATE_ORDERS or order_state(self.markets, m) != m.orders_shown:
                if self.markets.standalone:
                    self.out.stamp.seq, self.out.stamp.ts_event = m.orders_seq, m.orders_time
                self.restate_orders(m)
            if self.markets.standalone:
                self.out.stamp.seq, self.out.stamp.ts_event = m.prices_seq, m.prices_time
            outright = book_state(self.markets, m, OUTRIGHT)
            if m.dirty & OUTRIGHT_CHANGED or outright != m.shown[OUTRIGHT]:
                m.shown[OUTRIGHT] = outright
                write_book(self.out, m, OUTRIGHT, outright)
                if outright == LIVE and is_crossed(m) != m.crossed:
                    self.check_crossed(m)
            if m.has_implied:
                implied = book_state(self.markets, m, IMPLIED)
                if m.dirty & IMPLIED_CHANGED or implied != m.shown[IMPLIED]:
                    m.shown[IMPLIED] = implied
                    write_book(self.out, m, IMPLIED, implied)
                if (
                    m.dirty & (OUTRIGHT_CHANGED | IMPLIED_CHANGED)
                    or max(outright, implied) != m.shown[CONSOLIDATED]
                ):
                    m.shown[CONSOLIDATED] = max(outright, implied)
                    write_consolidated(self.out, m, m.shown[CONSOLIDATED])
            m.dirty = 0
        self.markets.dirty_count = 0
        return 0

    cdef int restate_orders(self, Market* m) except -1:
        cdef uint8_t state = order_state(self.markets, m)
        cdef size_t count = 0 if state == STALE else m.table.count, i, found = 0
        m.orders_shown = state
        if not self.has_orders:
            return 0
        cdef OrderRecord* order = <OrderRecord*>record(self.out, ORDER, sizeof(OrderRecord), m)
        order.header.action, order.header.state = CLEAR, state
        order.header.snapshot, order.header.last = True, count == 0
        order.order_id = order.priority = order.price = order.size = 0
        if not count:
            return 0
        cdef RestingOrder* ranked = <RestingOrder*>malloc(count * sizeof(RestingOrder))
        if ranked == NULL:
            raise MemoryError
        try:
            for i in range(<size_t>m.table.mask + 1):
                if m.table.slots[i].used:
                    ranked[found] = m.table.slots[i]
                    found += 1
            qsort(
                ranked, count, sizeof(RestingOrder),
                &by_priority_inverted if m.inverted else &by_priority,
            )
            for i in range(count):
                order = <OrderRecord*>record(self.out, ORDER, sizeof(OrderRecord), m)
                order.header.action, order.header.side = NEW, ranked[i].side
                order.header.state, order.header.snapshot = state, True
                order.header.last = i == count - 1
                order.order_id, order.priority = ranked[i].order_id, ranked[i].priority
                order.price, order.size = ranked[i].price, ranked[i].size
        finally:
            free(ranked)
        return 0

    cdef int check_crossed(self, Market* m) except -1:
        if m.crossed:
            m.crossed = False
        elif self.directory.is_trading(m.security_id):
            m.crossed = True
            self.crossed += 1
            self.out.report_repeat("crossed", "the book is crossed while trading", m)
        return 0


cdef inline bint is_crossed(const Market* m) noexcept:
    if not m.sides[BID].count or not m.sides[ASK].count:
        return False
    cdef int64_t bid = m.sides[BID].levels[0].price, ask = m.sides[ASK].levels[0].price
    return bid < ask if m.inverted else bid > ask
