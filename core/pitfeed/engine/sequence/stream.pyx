"""The incremental stream behind the arbiter. It checks the sequence itself, so that no arbiter
can make a live book wrong."""

cimport cython

from pitfeed.engine.markets cimport CHECK_STATE
from pitfeed.packets cimport REPLAY

from pitfeed.engine.recovery.early import EarlySnapshots
from pitfeed.feeds import Feed, Replay

cdef enum:
    MOST_REPLAYED = 2000  # CME's limit on one request.
    MOST_UNKNOWN_NAMED = 64

# A gap this long may hide a weekend, when every number starts over.
cdef int64_t DAY = 86_400_000_000_000


@cython.final
cdef class Stream:
    def __cinit__(self, Decoder decoder, Books books, strategy, feeds):
        self.decoder, self.books, self.strategy, self.feeds = decoder, books, strategy, feeds
        self.builder, self.out = books.builder, books.builder.out
        self.entries, self.unknown_seen = Entries(), set()
        self.early = EarlySnapshots(self.deliver)
        self.unsettled = True

    cdef object consult(self):
        """The strategy, ready to be called."""
        self.feeds.now, self.rescheduled = self.now, True
        return self.strategy

    def deliver(self, packet):
        if packet.sending_time >= self.valid_from:
            self.consult().on_loop_packet(packet)

    cpdef bint check(self, Packet packet) except -1:
        self.entries.count = self.entries.messages = 0
        if self.entries.objects or self.entries.unknown:
            self.entries.clear()
        if self.decoder.decode(packet, self.entries):
            return True
        self.malformed += 1
        self.stamp(packet)
        self.out.report_repeat(
            "malformed", f"packet {packet.seq} on {Feed(packet.feed).name} cannot be decoded", NULL
        )
        return False

    cpdef bint accept(self, Packet packet) except -1:
        if not self.check(packet):
            return False
        self.out.stamp.ts_send, self.out.stamp.ts_recv = packet.sending_time, packet.ts_recv
        if packet.seq != self.books.seq + 1 or self.unsettled:
            self.settle(packet)
        self.out.stamp.seq = self.books.seq = packet.seq
        self.last_heard = self.now
        self.packets += 1
        self.messages += self.entries.messages
        self.builder.apply(self.entries)
        self.newest_time = max(packet.sending_time, self.out.stamp.ts_event)
        if self.entries.unknown:
            self.note_unknown()
        if self.builder.queue.running:
            self.builder.queue.end_packet(packet.seq, self.builder.event_open)
        if self.snapshots_waiting:
            self.release_snapshots()
        if self.builder.markets.dirty_count:
            self.publish()
        return True

    def restart(self):
        self.out.stamp.ts_recv = self.now
        self.out.report(
            "restart",
            f"packet numbers have started over after {self.books.seq}: every book is empty",
            NULL,
            {"last_seq": self.books.seq},
        )
        self.out.stamp.seq = self.books.seq = self.replay_last = 0
        self.builder.reset()
        self.builder.directory.restart()
        self.early.clear()
        self.valid_from = 2**63 - 1
        self.consult().on_reset()
        self.pause()  # The empty books are stale until packet 1 is in hand.

    def ask_replay(self, int64_t first, int64_t last):
        if Feed.REPLAY not in self.feeds.available or last - first >= MOST_REPLAYED:
            return False
        self.feeds._requests.append(Replay(first, last))
        self.replay_last = last
        self.out.stamp.ts_recv = self.now
        self.out.report(
            "replay_requested", f"asking the replay server for packets {first} to {last}", NULL,
            {"first_seq": first, "last_seq": last, "count": last - first + 1},
        )
        self.pause()
        return True

    cdef int note_unknown(self) except -1:
        for key in self.entries.unknown:
            self.unknown_templates += 1
            if key not in self.unknown_seen and len(self.unknown_seen) < MOST_UNKNOWN_NAMED:
                self.unknown_seen.add(key)
                what = "template" if key[0] == 1 else f"foreign schema {key[0]}, template"
                self.out.report("unknown_template", f"skipping unknown {what} {key[1]}", NULL, {})
        return 0

    cdef int settle(self, Packet packet) except -1:
        cdef int64_t expected = self.books.seq + 1
        self.rescheduled = True
        if self.valid_from == 2**63 - 1:
            self.valid_from = packet.sending_time
        if not self.books.sequenced:
            self.begin(packet)
        elif packet.seq < expected:
            raise ValueError(f"the arbiter passed on packet {packet.seq} after {expected - 1}")
        elif packet.seq > expected:
            self.lose(expected, packet)
        elif self.builder.markets.paused:
            self.builder.markets.paused = False
            self.builder.markets.touch_all(CHECK_STATE)
            if self.books.seq:
                self.publish()
        # A replayed packet is still one that neither A nor B delivered.
        if packet.feed == REPLAY:
            self.gaps += not self.in_gap
            self.lost += 1
            self.replayed += 1
        self.in_gap = packet.feed == REPLAY
        if packet.seq == self.replay_last:
            self.out.report("replayed", f"the gap up to packet {packet.seq} is filled", NULL, {})
        self.unsettled = self.in_gap or packet.seq < self.replay_last
        return 0

    cdef int begin(self, Packet packet) except -1:
        self.books.sequenced, self.builder.markets.standalone = True, False
        self.out.stamp.seq = self.books.seq = max(packet.seq - 1, 0)
        self.builder.markets.paused = False
        if packet.seq == 1:
            self.builder.reset()
            self.builder.directory.restart()
            self.early.clear()
            self.valid_from = packet.sending_time
            self.consult().on_first_packet(1)
            return 0
        # Snapshots that came first stood on their own. Now they must line up with the feed.
        self.builder.suspend()
        self.books.invalidate()
        self.out.report(
            "late_join", f"joined at packet {packet.seq}", NULL, {"first_seq": packet.seq}
        )
        self.consult().on_first_packet(packet.seq)
        self.newest_time = packet.sending_time
        self.release_snapshots()
        return self.publish()

    cdef int lose(self, int64_t first, Packet following) except -1:
        cdef int64_t last = following.seq - 1
        self.gaps += not self.in_gap
        self.lost += last - first + 1
        self.in_gap = False
        self.builder.suspend()
        if following.sending_time - self.newest_time > DAY:
            self.books.invalidate()
        self.builder.markets.paused = False
        self.books.seq = last
        self.builder.queue.restart(last)
        which = f"packet {first}" if first == last else f"packets {first} to {last}"
        self.out.report(
            "gap", f"lost {which}, trades included", NULL,
            {"first_seq": first, "last_seq": last, "count": last - first + 1},
        )
        self.consult().on_gap(first, last)
        return self.publish()

    cdef int pause(self) except -1:
        """The books are right but out of date, so they are stale until the next packet."""
        self.builder.publisher.flush_orders(False)
        self.builder.markets.paused = self.unsettled = True
        self.builder.markets.touch_all(CHECK_STATE)
        return self.builder.publisher.publish()

    cdef int release_snapshots(self) except -1:
        self.snapshots_waiting = self.early.release(self.books.seq, self.newest_time, self.now)
        return 0

    cdef int publish(self) except -1:
        if not self.builder.event_open:
            self.builder.publisher.publish()
        return 0

    cdef int stamp(self, Packet packet) except -1:
        self.out.stamp.ts_send, self.out.stamp.ts_recv = packet.sending_time, packet.ts_recv
        return 0
