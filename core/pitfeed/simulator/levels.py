"""The update actions that turn the levels a receiver holds into the current ones."""

from pitfeed.events import Level

NEW, CHANGE, DELETE, DELETE_THRU, DELETE_FROM, OVERLAY = range(6)

Update = tuple[int, int, Level]
"""MDUpdateAction, MDPriceLevel and the level."""


def shift(old: tuple[Level, ...], new: tuple[Level, ...], worse: int, depth: int) -> list[Update]:
    """With New, Change and Delete. A level that is pushed past the depth gets no Delete."""
    updates: list[Update] = []
    held = list(old)
    for row, level in enumerate(new):
        if row < len(held) and held[row] is level:
            continue
        while row < len(held) and (held[row].price - level.price) * worse < 0:
            updates.append((DELETE, row + 1, held.pop(row)))
        if row == len(held) or held[row].price != level.price:
            updates.append((NEW, row + 1, level))
            held.insert(row, level)
            del held[depth:]
        elif held[row] != level:
            updates.append((CHANGE, row + 1, level))
    updates += [(DELETE, len(new) + 1, level) for level in held[len(new) :]]
    return updates


def wholesale(
    old: tuple[Level, ...], new: tuple[Level, ...], worse: int, depth: int
) -> list[Update]:
    """With DeleteThru, DeleteFrom or Overlay, whichever fits."""
    if not new:
        return [(DELETE_THRU, 1, old[0])]
    gone = sum((level.price - new[0].price) * worse < 0 for level in old)
    if gone:
        return [(DELETE_FROM, gone, old[0]), *shift(old[gone:], new, worse, depth)]
    both = min(len(old), len(new))
    updates = [(OVERLAY, row + 1, new[row]) for row in range(both) if old[row] != new[row]]
    updates += [(NEW, row + 1, new[row]) for row in range(both, len(new))]
    return updates + [(DELETE, both + 1, level) for level in old[both:]]
