# Notices steps of the wall clock, by which the kernel stamps datagrams. Slewing moves the monotonic
# clock along with it, so the difference between the two changes only at a step.

from libc.stdint cimport INT64_MIN, int64_t
from posix.time cimport CLOCK_MONOTONIC, CLOCK_REALTIME, clock_gettime, clockid_t, timespec

cdef enum:
    SMALLEST_STEP_NS = 1_000_000
    LONGEST_READING_NS = 100_000  # A longer one was interrupted, and would pass for a step.
    MOST_READINGS = 8


cdef struct WallClock:  # Its times are as the clock is set now.
    int64_t now  # At the last reading.
    int64_t offset  # From the monotonic clock.
    int64_t last_step
    int64_t stepped_after  # The reading before that step.


cdef inline int64_t clock_ns(clockid_t clock) noexcept nogil:
    cdef timespec time
    clock_gettime(clock, &time)
    return <int64_t>time.tv_sec * 1_000_000_000 + time.tv_nsec


cdef inline void start_clock(WallClock* clock) noexcept nogil:
    read_clock(clock)
    clock.last_step, clock.stepped_after = 0, INT64_MIN


cdef inline int64_t read_clock(WallClock* clock) noexcept nogil:
    """How far it has been set forward, or back if negative, since the last reading."""
    cdef int64_t before = 0, now = 0, step
    for _ in range(MOST_READINGS):
        before, now = clock_ns(CLOCK_MONOTONIC), clock_ns(CLOCK_REALTIME)
        if clock_ns(CLOCK_MONOTONIC) - before <= LONGEST_READING_NS:
            break
    step = now - before - clock.offset
    if -SMALLEST_STEP_NS < step < SMALLEST_STEP_NS:
        step = 0
    else:
        clock.last_step, clock.stepped_after = step, clock.now + step
    clock.now, clock.offset = now, now - before
    return step


cdef inline int64_t as_set_now(const WallClock* clock, int64_t stamp) noexcept nogil:
    """A stamp from before the last reading. If the clock as set cannot have given it, it is older.

    Never later than that reading, since no timer would fire until the clock had caught up.
    """
    if not clock.stepped_after <= stamp + SMALLEST_STEP_NS <= clock.now + 2 * SMALLEST_STEP_NS:
        stamp += clock.last_step
    return min(stamp, clock.now)
