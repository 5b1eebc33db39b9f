# One side of a book by price, under the six update actions.

from libc.stdint cimport uint8_t
from libc.string cimport memmove

from pitfeed.batch.records cimport (
    CHANGE, DELETE, DELETE_FROM, DELETE_THRU, NEW, NULL32, NULL64, OVERLAY, Level
)
from pitfeed.engine.decode.entries cimport Entry


# The first `count` slots are levels or unknown; the rest are known to be empty. A Delete thus
# brings in an empty bottom slot, which is what lets natural refresh finish.
cdef struct Ladder:
    Level* levels
    uint8_t count
    uint8_t depth
    uint8_t unknown
    uint8_t deepest  # The highest `count` so far: it tells whether a guessed depth did harm.


cdef inline void empty_ladder(Ladder* side) noexcept:
    side.count = side.unknown = side.deepest = 0


cdef inline void forget_ladder(Ladder* side) noexcept:
    cdef int row
    for row in range(side.depth):
        side.levels[row] = Level(NULL64, 0, NULL64)
    side.count = side.unknown = side.deepest = side.depth


cdef inline void remove_levels(Ladder* side, int row, int count) noexcept:
    cdef int i
    if side.unknown:
        for i in range(row, row + count):
            side.unknown -= side.levels[i].price == NULL64
    side.count -= count
    memmove(side.levels + row, side.levels + row + count, (side.count - row) * sizeof(Level))


cdef inline bint update_ladder(Ladder* side, const Entry* e) noexcept:
    """False if the entry cannot apply to this side, which proves the side wrong."""
    cdef int row = e.level - 1
    cdef Level* slot
    if e.action == DELETE_THRU:
        side.count = side.unknown = 0
        return True
    if e.action == DELETE_FROM:
        remove_levels(side, 0, min(e.level, side.count))
        return True
    if row < 0 or row > side.count or row >= side.depth:
        return False
    if e.action == DELETE:
        if row == side.count:
            return False
        remove_levels(side, row, 1)
        return True

    slot = side.levels + row
    if e.price == NULL64 or e.size == NULL64:
        return False
    if e.action == NEW or (e.action == OVERLAY and row == side.count):
        if side.count < side.depth:
            side.count += 1
            side.deepest = max(side.deepest, side.count)
        elif side.unknown:
            side.unknown -= side.levels[side.depth - 1].price == NULL64
        memmove(slot + 1, slot, (side.count - 1 - row) * sizeof(Level))
    elif row == side.count or not (e.action == CHANGE or e.action == OVERLAY):
        return False
    elif slot.price == NULL64:
        side.unknown -= 1
    elif e.action == CHANGE and slot.price != e.price:
        return False
    slot.price, slot.size = e.price, e.size
    slot.orders = NULL64 if e.orders == NULL32 else e.orders
    return True
