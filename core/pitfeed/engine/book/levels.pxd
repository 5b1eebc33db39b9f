# One side of a book by price, under the six update actions.

from libc.stdint cimport int8_t, int64_t, uint8_t
from libc.string cimport memcpy, memmove

from pitfeed.batch.records cimport (
    CHANGE, DELETE, DELETE_FROM, DELETE_THRU, NEW, NULL32, NULL64, OVERLAY, Level
)
from pitfeed.engine.decode.entries cimport Entry

cdef enum:
    MOST_LEVELS = 127

# Which way prices run from the best level. Only a definition tells: some books are inverted.
cdef enum:
    EITHER_WAY, FALLING, RISING


# The first `count` slots are levels or unknown; the rest are known to be empty. A Delete thus
# brings in an empty bottom slot, which is what lets natural refresh finish.
cdef struct Ladder:
    Level* levels
    uint8_t count
    uint8_t depth
    uint8_t unknown
    uint8_t deepest  # The highest `count` so far: it tells whether a guessed depth did harm.
    int8_t direction


# An instrument's four sides, copied to where any depth fits, to be worked on and handed back.
cdef struct Draft:
    Ladder[4] sides
    Level[4][MOST_LEVELS] rows


cdef inline int side_of(uint8_t entry_type) noexcept:
    """The place among an instrument's sides for an MDEntryType, or -1."""
    if entry_type == b"0" or entry_type == b"1":
        return entry_type & 1
    if entry_type == b"E" or entry_type == b"F":
        return 3 - (entry_type & 1)
    return -1


cdef inline void copy_ladder(Ladder* to, const Ladder* side) noexcept:
    """`to` keeps its own memory, which must be large enough."""
    cdef Level* levels = to.levels
    to[0] = side[0]
    to.levels = levels
    if levels != NULL and side.levels != NULL:
        memcpy(levels, side.levels, side.count * sizeof(Level))


cdef inline void start_draft(Draft* draft, const Ladder* sides) noexcept:
    cdef int side
    for side in range(4):
        draft.sides[side].levels = draft.rows[side]
        copy_ladder(&draft.sides[side], &sides[side])


cdef inline void resize_ladder(Ladder* side, int depth) noexcept:
    """In a draft."""
    cdef int row
    side.depth, side.count, side.unknown = depth, min(side.count, depth), 0
    for row in range(side.count):
        side.unknown += side.levels[row].price == NULL64


cdef inline void deepen(Draft* draft, int book, int depth) noexcept:
    """Raise a guessed depth that an entry has shown to be too small."""
    cdef Ladder* side
    cdef int i, row
    for i in range(2):
        side = &draft.sides[2 * book + i]
        if side.deepest >= side.depth:  # Levels may have been pushed out that belong here.
            for row in range(side.count, depth):
                side.levels[row] = Level(NULL64, 0, NULL64)
            side.count, side.deepest = depth, 255
        resize_ladder(side, depth)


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


cdef inline bint is_before(const Ladder* side, int64_t price, int64_t other) noexcept:
    # Flipping the bits of both turns "higher" into "lower", and needs no branch.
    cdef int64_t flip = -<int64_t>(side.direction == FALLING)
    return price ^ flip < other ^ flip


cdef inline bint fits_between(const Ladder* side, int above, int64_t price, int below) noexcept:
    """Whether a price belongs between two rows, or the nearest known ones beyond them."""
    if side.direction == EITHER_WAY:
        return True
    if side.unknown:
        while above >= 0 and side.levels[above].price == NULL64:
            above -= 1
        while below < side.count and side.levels[below].price == NULL64:
            below += 1
    if not side.count:
        return True
    # Where the level goes cannot be predicted, so both neighbours are read whether there or not.
    cdef bint after_above = is_before(side, side.levels[max(above, 0)].price, price)
    cdef bint before_below = is_before(side, price, side.levels[min(below, side.count - 1)].price)
    return ((above < 0) | after_above) & ((below >= side.count) | before_below)


cdef inline bint is_in_price_order(const Ladder* side) noexcept:
    cdef int row
    for row in range(1, side.count):
        if side.levels[row].price != NULL64:
            if not fits_between(side, row - 1, side.levels[row].price, side.count):
                return False
    return True


cdef inline bint update_ladder(Ladder* side, const Entry* e) noexcept:
    """False, with nothing changed, if the entry cannot apply, which proves the side wrong.

    Overlays move a side one level at a time, so their price order waits for the event's end.
    """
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
    slot = side.levels + row
    if e.action == DELETE:
        if row == side.count or (
            slot.price != e.price and slot.price != NULL64 and e.price != NULL64
        ):
            return False
        remove_levels(side, row, 1)
        return True

    if e.price == NULL64 or e.size == NULL64:
        return False
    if e.action == NEW and not fits_between(side, row - 1, e.price, row):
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
        if e.action == CHANGE and not fits_between(side, row - 1, e.price, row + 1):
            return False
        side.unknown -= 1
    elif e.action == CHANGE and slot.price != e.price:
        return False
    slot.price, slot.size = e.price, e.size
    slot.orders = NULL64 if e.orders == NULL32 else e.orders
    return True
