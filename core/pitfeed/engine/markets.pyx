"""The books of every instrument on a channel, found by SecurityID."""

cimport cython
from libc.stdlib cimport calloc, free, realloc

from pitfeed.batch.records cimport CONSOLIDATED, IMPLIED, NULL64, OUTRIGHT, Level
from pitfeed.engine.book.levels cimport empty_ladder
from pitfeed.engine.book.orders cimport empty_orders

from pitfeed.errors import PitfeedError

# The depths used until a definition gives them: the most that CME publishes.
cdef enum:
    GUESSED_DEPTH = 10
    GUESSED_IMPLIED_DEPTH = 2


cdef void* checked(void* memory) except NULL:
    if memory == NULL:
        raise MemoryError
    return memory


@cython.final
cdef class Markets:
    def __cinit__(self):
        self.unseen_prices = self.unseen_orders = LOST
        self.standalone = True
        self.grow()

    def __dealloc__(self):
        for i in range(self.count):
            for side in range(4):
                free(self.all[i].sides[side].levels)
            empty_orders(&self.all[i].table)
            free(self.all[i])
        free(self.slots)
        free(self.all)
        free(self.dirty)

    cdef int grow(self) except -1:
        cdef Py_ssize_t size = max(256, 2 * (<Py_ssize_t>self.mask + 1))
        self.all = <Market**>checked(realloc(self.all, size * sizeof(Market*)))
        self.dirty = <Market**>checked(realloc(self.dirty, size * sizeof(Market*)))
        cdef Slot* slots = <Slot*>checked(calloc(size, sizeof(Slot)))
        free(self.slots)
        self.slots, self.mask = slots, size - 1
        for i in range(self.count):
            slot_of(self, self.all[i].security_id)[0] = Slot(self.all[i].security_id, self.all[i])
        return 0

    cdef Market* create(self, int32_t security_id) except NULL:
        if self.count == MOST_INSTRUMENTS:
            raise PitfeedError(f"a channel has more than {MOST_INSTRUMENTS} instruments")
        if 2 * self.count > self.mask:
            self.grow()
        cdef Market* m = <Market*>checked(calloc(1, sizeof(Market)))
        self.all[self.count] = m
        self.count += 1
        m.security_id, m.last_order, m.last_queued = security_id, -1, -1
        m.last_change[0] = m.last_change[1] = -1
        m.prices, m.orders = self.unseen_prices, self.unseen_orders
        m.statistics_lost = m.prices == LOST or self.unseen_statistics_lost
        for side in range(4):
            self.resize(&m.sides[side], GUESSED_DEPTH if side < 2 else GUESSED_IMPLIED_DEPTH)
        self.assume_shown(m)
        slot_of(self, security_id)[0] = Slot(security_id, m)
        return m

    cdef void assume_shown(self, Market* m) noexcept:
        """A new instrument's first state is no change, so it is not published."""
        m.shown[OUTRIGHT] = book_state(self, m, OUTRIGHT)
        m.shown[IMPLIED] = book_state(self, m, IMPLIED)
        m.shown[CONSOLIDATED] = max(m.shown[OUTRIGHT], m.shown[IMPLIED])
        m.orders_shown = order_state(self, m)

    cdef int resize(self, Ladder* side, int depth) except -1:
        side.levels = <Level*>checked(realloc(side.levels, depth * sizeof(Level)))
        side.depth = depth
        side.count = min(side.count, depth)
        side.unknown = 0
        for row in range(side.count):
            side.unknown += side.levels[row].price == NULL64
        return 0

    cdef int set_depth(self, Market* m, int book, int depth) except -1:
        """Adopt a definition's depth. Returns whether the levels held are still exact."""
        cdef bint exact = True
        cdef Ladder* side
        for i in range(2):
            side = &m.sides[2 * book + i]
            if m.depth_known[book]:
                exact &= depth <= side.depth or side.count < side.depth
            else:
                # Under too deep a guess, levels that the exchange pushed out are still here.
                exact &= side.deepest <= depth
                exact &= side.deepest < side.depth or depth == side.depth
            if side.count > depth:
                touch(self, m, OUTRIGHT_CHANGED << book)
            self.resize(side, depth)
        m.depth_known[book] = True
        return exact

    cdef int deepen(self, Market* m, int book, int depth) except -1:
        """Raise a guessed depth that an entry has shown to be too small."""
        cdef Ladder* side
        for i in range(2):
            side = &m.sides[2 * book + i]
            overflowed = side.deepest >= side.depth
            self.resize(side, depth)
            if overflowed:
                for row in range(side.count, depth):
                    side.levels[row] = Level(NULL64, 0, NULL64)
                side.unknown += depth - side.count
                side.count, side.deepest = depth, 255
        return 0

    cdef void empty_prices(self, Market* m) noexcept:
        for side in range(4):
            touch(self, m, OUTRIGHT_CHANGED << side // 2 if m.sides[side].count else CHECK_STATE)
            empty_ladder(&m.sides[side])

    cdef void empty(self, Market* m) noexcept:
        self.empty_prices(m)
        self.lose_orders(m)
        m.orders = IN_SEQUENCE

    cdef void start_empty(self, Market* m) noexcept:
        """A subscription brought no snapshot of prices, and perhaps none of orders."""
        self.empty_prices(m)
        m.prices = IN_SEQUENCE
        if m.orders != IN_SEQUENCE:
            self.empty(m)

    cdef void lose_prices(self, Market* m) noexcept:
        m.prices, m.statistics_lost = LOST, True
        touch(self, m, CHECK_STATE)

    cdef void lose_orders(self, Market* m) noexcept:
        touch(self, m, RESTATE_ORDERS if m.table.count else CHECK_STATE)
        empty_orders(&m.table)
        m.orders = LOST

    cdef void touch_all(self, uint8_t what) noexcept:
        for i in range(self.count):
            touch(self, self.all[i], what)
