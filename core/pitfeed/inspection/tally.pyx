"""Counts one channel's packets: loss on each feed, which feed leads, rates and templates.

Unlike the arbiter it can wait: a packet is missing only if it is nowhere near its place.
"""

cimport cython
from libc.stdint cimport int64_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free

from pitfeed.capture.frames.frame cimport le16, le32, le64
from pitfeed.packets cimport CONFLATED, INCREMENTAL_B, REPLAY, Datagram, Packets

from pitfeed.inspection.totals import Totals

cdef extern from *:
    int __builtin_clzll(unsigned long long)

cdef enum:
    WINDOW = 1 << 16
    INTERVALS = 240
    MAX_GAPS = 100
    MAX_ODD_TEMPLATES = 100
    LEAD_BINS = 64 * 32
    # The rows of `series`.
    MISSING_A = 0
    MISSING_B = 1
    LOST = 2
    PACKETS = 3

MAX_INTERVALS = INTERVALS


cdef struct Arrival:
    int64_t ts[2]  # Plus one, so that 0 means that it did not come on that feed.


cdef struct Peak:
    int64_t width, interval, count, most, most_at


cdef inline void add_to_peak(Peak* peak, int64_t ts, int64_t count) noexcept:
    if ts // peak.width > peak.interval:
        peak.interval, peak.count = ts // peak.width, 0
    peak.count += count
    if peak.count > peak.most:
        peak.most, peak.most_at = peak.count, peak.interval * peak.width


cdef inline int lead_bin(uint64_t ns) noexcept:
    """32 bins to each power of two."""
    cdef int shift = 0 if ns < 64 else 58 - __builtin_clzll(ns)
    return 32 * shift + (ns >> shift)


def _lead_of(int index):
    cdef int shift = max(0, index // 32 - 1)
    return (<uint64_t>(index - 32 * shift) << shift) + ((1ULL << shift) >> 1)


@cython.final
cdef class Numbering:
    """The packets from one start of MsgSeqNum to the next."""

    cdef Arrival* window
    cdef int64_t first, low, high  # Numbers below `low` have been settled.
    cdef uint64_t first_sent, last_sent
    cdef int64_t lost_run
    cdef int64_t missing_run[2]
    cdef bint started[2]

    def __cinit__(self, int64_t seq, uint64_t sent):
        self.window = <Arrival*>calloc(WINDOW, sizeof(Arrival))
        if self.window == NULL:
            raise MemoryError
        self.first = self.low = self.high = seq
        self.first_sent = self.last_sent = sent

    def __dealloc__(self):
        free(self.window)


@cython.final
cdef class Tally:
    cdef int64_t start, interval_ns
    cdef Numbering current, previous
    cdef int64_t series[4][INTERVALS]
    cdef int64_t datagrams[CONFLATED + 1]
    cdef int64_t sizes[CONFLATED + 1]
    cdef int64_t templates[2][256]
    cdef int64_t versions[256]
    cdef int64_t leads[2][LEAD_BINS]
    cdef int64_t missing[2]
    cdef int64_t outside[2]
    cdef int64_t repeated[2]
    cdef int64_t packets, messages, lost, gap_count, too_late, first_ts, last_ts
    cdef Peak packets_1ms, packets_1s, messages_1s, bytes_1s
    cdef dict odd_templates
    cdef list gaps, ranges

    def __init__(self, int64_t start, int64_t interval_ns):
        self.start, self.interval_ns = start, max(1, interval_ns)
        self.packets_1ms.width = 1000000
        self.packets_1s.width = self.messages_1s.width = self.bytes_1s.width = 1000000000
        self.odd_templates, self.gaps, self.ranges = {}, [], []
        self.first_ts = -1

    def add(self, Packets packets):
        cdef Py_ssize_t i
        cdef Datagram* item
        for i in range(packets.count):
            item = &packets.items[i]
            if item.feed > CONFLATED:
                continue
            self.datagrams[item.feed] += 1
            self.sizes[item.feed] += item.length
            if self.first_ts < 0 or item.ts_recv < self.first_ts:
                self.first_ts = item.ts_recv
            self.last_ts = max(self.last_ts, item.ts_recv)
            if not is_framed(item):
                continue
            if INCREMENTAL_B < item.feed < REPLAY:
                self.count_messages(item, True)
            elif item.feed >= REPLAY or self.is_first_copy(item):
                self.count_packet(item)

    cdef int count_packet(self, const Datagram* item) except -1:
        cdef int messages = self.count_messages(item, False)
        self.packets += 1
        self.messages += messages
        self.series[PACKETS][self.interval(item.ts_recv)] += 1
        add_to_peak(&self.packets_1ms, item.ts_recv, 1)
        add_to_peak(&self.packets_1s, item.ts_recv, 1)
        add_to_peak(&self.messages_1s, item.ts_recv, messages)
        add_to_peak(&self.bytes_1s, item.ts_recv, item.length)
        return 0

    cdef int count_messages(self, const Datagram* item, bint loop) except -1:
        cdef uint32_t at = 12
        cdef int count = 0
        cdef uint16_t template, schema_id, version
        while at < item.length:
            template, schema_id = le16(item.data + at + 4), le16(item.data + at + 6)
            version = le16(item.data + at + 8)
            if schema_id == 1 and template < 256 and version < 256:
                self.templates[loop][template] += 1
                self.versions[version] += 1
            else:
                key = schema_id, template, loop
                if key in self.odd_templates or len(self.odd_templates) < MAX_ODD_TEMPLATES:
                    self.odd_templates[key] = self.odd_templates.get(key, 0) + 1
            at += le16(item.data + at)
            count += 1
        return count

    cdef inline int interval(self, int64_t ts) noexcept:
        return max(0, min((ts - self.start) // self.interval_ns, INTERVALS - 1))

    cdef bint is_first_copy(self, const Datagram* item) except -1:
        cdef int64_t seq = le32(item.data)
        cdef uint64_t sent = le64(item.data + 4)
        cdef Numbering run = self.current
        # A number already passed, yet sent after all the rest: the numbering has started again.
        if run is None or (seq < run.high and sent > run.last_sent):
            self.close(self.previous)
            self.previous = run
            run = self.current = Numbering(seq, sent)
        elif self.previous is not None and sent < run.first_sent and seq > run.high:
            run = self.previous  # The slower feed has not reached the restart.
        run.last_sent = max(run.last_sent, sent)
        if seq > run.high:
            self.give_up_below(run, seq - WINDOW + 1)
            run.high = seq
        elif seq < run.low:
            if run.low != run.first or run.high - seq >= WINDOW:
                self.too_late += 1
                return False
            run.first = run.low = seq
        cdef Arrival* arrival = &run.window[seq % WINDOW]
        cdef bint first = not arrival.ts[0] and not arrival.ts[1]
        if arrival.ts[item.feed]:
            self.repeated[item.feed] += 1
        else:
            arrival.ts[item.feed] = item.ts_recv + 1
        return first

    cdef int give_up_below(self, Numbering run, int64_t end) except -1:
        """Give up on the copies not yet seen of every number below `end`."""
        cdef Arrival* arrival
        while run.low < end:
            if run.low > run.high:
                run.lost_run += end - run.low
                run.low = end
                break
            arrival = &run.window[run.low % WINDOW]
            if arrival.ts[0] or arrival.ts[1]:
                self.settle_one(run, arrival)
                arrival.ts[0] = arrival.ts[1] = 0
            else:
                run.lost_run += 1
            run.low += 1
        return 0

    cdef int settle_one(self, Numbering run, const Arrival* arrival) except -1:
        cdef int64_t lead, ts = (arrival.ts[0] or arrival.ts[1]) - 1
        cdef int side
        if run.lost_run:
            self.lost += run.lost_run
            self.gap_count += 1
            self.series[LOST][self.interval(ts)] += run.lost_run
            if len(self.gaps) < MAX_GAPS:
                self.gaps.append((run.low - run.lost_run, run.low - 1, ts))
        for side in range(2):
            run.missing_run[side] += run.lost_run
            if not arrival.ts[side]:
                run.missing_run[side] += 1
                continue
            # What comes before a feed's first packet is not loss: the capture starts somewhere.
            if not run.started[side]:
                self.outside[side] += run.missing_run[side]
            elif run.missing_run[side]:
                self.missing[side] += run.missing_run[side]
                self.series[side][self.interval(ts)] += run.missing_run[side]
            run.started[side], run.missing_run[side] = True, 0
        run.lost_run = 0
        if arrival.ts[0] and arrival.ts[1]:
            lead = arrival.ts[1] - arrival.ts[0]
            self.leads[lead < 0][lead_bin(-lead if lead < 0 else lead)] += 1
        return 0

    cdef int close(self, Numbering run) except -1:
        if run is not None:
            self.give_up_below(run, run.high + 1)
            self.outside[0] += run.missing_run[0]
            self.outside[1] += run.missing_run[1]
            self.ranges.append((run.first, run.high))
        return 0

    def finish(self):
        cdef int i, side
        self.close(self.previous)
        self.close(self.current)
        self.previous = self.current = None
        templates = {
            (1, i, bool(side)): self.templates[side][i]
            for side in range(2) for i in range(256) if self.templates[side][i]
        }
        return Totals(
            first_ts=self.first_ts if self.first_ts >= 0 else None,
            last_ts=self.last_ts if self.first_ts >= 0 else None,
            datagrams=self.datagrams,
            sizes=self.sizes,
            packets=self.packets,
            messages=self.messages,
            ranges=self.ranges,
            missing=self.missing,
            outside=self.outside,
            repeated=self.repeated,
            too_late=self.too_late,
            lost=self.lost,
            gap_count=self.gap_count,
            gaps=self.gaps,
            leads=sorted([
                (_lead_of(i) * (1 - 2 * side), self.leads[side][i])
                for side in range(2) for i in range(LEAD_BINS) if self.leads[side][i]
            ]),
            peaks={
                "packets_per_ms": (self.packets_1ms.most, self.packets_1ms.most_at),
                "packets_per_s": (self.packets_1s.most, self.packets_1s.most_at),
                "messages_per_s": (self.messages_1s.most, self.messages_1s.most_at),
                "bytes_per_s": (self.bytes_1s.most, self.bytes_1s.most_at),
            },
            series={
                "packets": self.series[PACKETS],
                "missing_a": self.series[MISSING_A],
                "missing_b": self.series[MISSING_B],
                "lost": self.series[LOST],
            },
            templates=templates | self.odd_templates,
            versions={i: self.versions[i] for i in range(256) if self.versions[i]},
        )


cdef inline bint is_framed(const Datagram* item) noexcept:
    """Whole messages fill it exactly."""
    cdef uint32_t at = 12
    while at + 10 <= item.length and le16(item.data + at) >= 10:
        at += le16(item.data + at)
    return at == item.length and at > 12
