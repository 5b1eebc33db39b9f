from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t

from pitfeed.engine.book.levels cimport Ladder
from pitfeed.engine.book.orders cimport OrderTable

# How far an instrument's prices, or its orders, can be trusted.
cdef enum:
    IN_SEQUENCE  # Every update since a known start is applied. Some levels may be unknown.
    SUSPECT  # Prices only: there was a gap, and the next RptSeq will tell.
    PARTIAL  # Orders only: built from updates alone.
    LOST  # Updates are ignored until a snapshot or a rebuild.
    REPORTED  # LOST, and the recovery strategy has been told.

# What to look at when the event ends.
cdef enum:
    OUTRIGHT_CHANGED = 1
    IMPLIED_CHANGED = 2
    RESTATE_ORDERS = 4
    CHECK_STATE = 8

cdef enum:
    MOST_INSTRUMENTS = 1 << 20
    MOST_LEVELS = 127


cdef struct Market:  # One instrument's books.
    int32_t security_id
    uint32_t rpt_seq  # 0: none yet.
    uint32_t symbol
    int32_t last_order  # Its newest among the publisher's pending orders.
    uint8_t prices, orders  # Trust.
    uint8_t dirty
    uint8_t[3] shown  # The state last published, for each kind of book.
    uint8_t orders_shown
    uint8_t[2] depth_known  # Outright, implied.
    uint8_t has_implied, inverted, crossed
    uint8_t by_rpt_seq  # Only RptSeq vouches for the prices since the last gap.
    uint8_t statistics_lost
    uint8_t heard  # This conflated TCP session has brought a snapshot or an update.
    Ladder[4] sides  # Bids, asks, implied bids, implied asks.
    OrderTable table
    int64_t last_queued  # The place in the recovery queue of its newest entry.
    int64_t[2] last_change  # The same for its entries by price, and by order.
    # Before any incremental, each snapshot stands alone. These are its tags 369 and 60.
    uint32_t prices_seq, orders_seq
    int64_t prices_time, orders_time


cdef struct Slot:
    int32_t security_id
    Market* market


cdef class Markets:
    cdef Slot* slots
    cdef uint32_t mask
    cdef Market** all
    cdef Py_ssize_t count
    cdef Market** dirty
    cdef Py_ssize_t dirty_count
    # What holds for an instrument that has not been seen yet.
    cdef uint8_t unseen_prices, unseen_orders, unseen_statistics_lost
    cdef bint paused  # The books are right, but known to be out of date.
    cdef bint standalone  # No incremental has come yet.

    cdef int grow(self) except -1
    cdef Market* create(self, int32_t security_id) except NULL
    cdef int resize(self, Ladder* side, int depth) except -1
    cdef int set_depth(self, Market* m, int book, int depth) except -1
    cdef int deepen(self, Market* m, int book, int depth) except -1
    cdef void empty_prices(self, Market* m) noexcept
    cdef void empty(self, Market* m) noexcept
    cdef void start_empty(self, Market* m) noexcept
    cdef void lose_prices(self, Market* m) noexcept
    cdef void lose_orders(self, Market* m) noexcept
    cdef void touch_all(self, uint8_t what) noexcept
    cdef void assume_shown(self, Market* m) noexcept


cdef inline uint32_t first_slot(Markets markets, int32_t security_id) noexcept:
    return <uint32_t>security_id * 0x9E3779B1U >> 10 & markets.mask


cdef inline Slot* slot_of(Markets markets, int32_t security_id) noexcept:
    cdef uint32_t i = first_slot(markets, security_id)
    while markets.slots[i].market != NULL and markets.slots[i].security_id != security_id:
        i = (i + 1) & markets.mask
    return markets.slots + i


cdef inline Market* market_of(Markets markets, int32_t security_id) except NULL:
    cdef Market* m = slot_of(markets, security_id).market
    return m if m != NULL else markets.create(security_id)


cdef inline void touch(Markets markets, Market* m, uint8_t what) noexcept:
    if not m.dirty:
        markets.dirty[markets.dirty_count] = m
        markets.dirty_count += 1
    m.dirty |= what


cdef inline int side_of(uint8_t entry_type) noexcept:
    """The place in `Market.sides` for an MDEntryType, or -1."""
    if entry_type == b"0" or entry_type == b"1":
        return entry_type & 1
    if entry_type == b"E" or entry_type == b"F":
        return 3 - (entry_type & 1)
    return -1


# These two return LIVE (0), PROVISIONAL (1) or STALE (2).
cdef inline uint8_t book_state(Markets markets, const Market* m, int book) noexcept:
    if m.prices != IN_SEQUENCE or markets.paused:
        return 2
    cdef bint unknown = m.sides[2 * book].unknown or m.sides[2 * book + 1].unknown
    return unknown != 0 or not m.depth_known[book]


cdef inline uint8_t order_state(Markets markets, const Market* m) noexcept:
    return 2 if m.orders >= LOST or markets.paused else m.orders == PARTIAL
