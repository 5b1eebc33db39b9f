"""One channel's stages: routes each packet, fires the timers, and does no I/O."""

cimport cython
from libc.stdint cimport int64_t, uint32_t
from libc.string cimport memcpy

from pitfeed.batch.records cimport NULL64, OUTRIGHT
from pitfeed.engine.sequence.arbiter cimport Arbiter
from pitfeed.engine.book.builder cimport BookBuilder
from pitfeed.engine.sequence.conflated cimport Conflated
from pitfeed.engine.decode.decoder cimport Decoder
from pitfeed.engine.decode.entries cimport HEARTBEAT, Packet
from pitfeed.engine.book.lookahead cimport LOOKAHEAD, outgrows_cache, warm
from pitfeed.engine.markets cimport *
from pitfeed.engine.publish.output cimport Output
from pitfeed.engine.recovery.books cimport Books
from pitfeed.engine.sequence.stream cimport Stream
from pitfeed.packets cimport *

from msgspec.structs import replace

from pitfeed.batch.names import STATES
from pitfeed.engine.recovery.strategy import Feeds
from pitfeed.engine.decode.snapshots import LoopPacket, OrderSnapshot, PriceSnapshot
from pitfeed.events import Instrument
from pitfeed.feeds import Feed, ReplayEnded, Report

cdef int64_t NEVER = NULL64
# A heartbeat is due after 30 s.
cdef int64_t SILENCE = 35_000_000_000
# Leaves room to add any wait to a time.
cdef int64_t LATEST = NEVER - 10 * SILENCE
# Times that stay behind the clock for this long mean that it has been set back.
cdef int64_t SET_BACK = 1_000_000_000


@cython.final
cdef class Engine:
    cdef Arbiter arbiter
    cdef BookBuilder builder
    cdef Conflated conflated
    cdef Output out
    cdef Packet packet
    cdef Stream stream
    cdef object strategy, feeds
    cdef list requests
    cdef int64_t timer  # The earliest deadline but the arbiter's. It may be early, never late.
    cdef int64_t behind_since  # The earliest time given since one last kept up with the clock.
    cdef dict last_in_loop  # Each loop feed's latest packet number and SendingTime.
    cdef bint live, started, silent, committed
    cdef int64_t snapshot_packets, definition_packets, unwanted

    def __init__(
        self, int channel, feeds, recovery, *, live=True, arbiter=None, decoder=None,
        book_builder=None,
    ):
        self.live, self.last_in_loop = live, {}
        self.arbiter, self.builder = arbiter or Arbiter(), book_builder or BookBuilder()
        self.out, self.packet = Output(channel), Packet()
        self.builder.open(self.out, self)
        self.feeds = Feeds(feeds, self._report)
        self.requests = self.feeds._requests
        self.strategy = recovery
        self.stream = Stream(decoder or Decoder(), Books(self.builder), recovery, self.feeds)
        self.conflated = Conflated(self.stream)
        recovery.books, recovery.feeds = self.stream.books, self.feeds

    def process(self, Packets packets not None, int64_t now=0):
        cdef Packet packet = self.packet
        cdef Stream stream = self.stream
        cdef const Datagram* item
        cdef Py_ssize_t i
        cdef uint32_t seq
        cdef Markets markets = self.builder.markets
        cdef bint look_ahead = packets.count >= LOOKAHEAD and outgrows_cache(markets)
        try:
            for i in range(packets.count):
                item = &packets.items[i]
                if look_ahead and i % LOOKAHEAD == 0 and i + LOOKAHEAD <= packets.count:
                    warm(markets, stream.decoder, stream.entries, item, stream.books.seq)
                packet.ts_recv = min(max(item.ts_recv, 0), LATEST)
                self.advance(packet.ts_recv)
                if item.feed == NOTICE:
                    self.notify(packets.kept[item.length])
                    continue
                packet.data, packet.length, packet.feed = item.data, item.length, item.feed
                packet.sending_time = -1
                if item.length >= PACKET_HEADER:
                    memcpy(&seq, item.data, 4)
                    memcpy(&packet.sending_time, item.data + 4, 8)
                    packet.seq = seq
                if packet.sending_time < 0:
                    self.reject(packet)
                elif not self.takes(item.feed == CONFLATED):
                    self.unwanted += 1
                elif item.feed <= INCREMENTAL_B or item.feed == REPLAY:
                    self.arbiter.offer(packet, stream)
                elif item.feed == CONFLATED:
                    self.conflated.offer(packet)
                else:
                    self.offer_loop(packet)
                if stream.rescheduled:
                    self.schedule()
        finally:
            packet.length = 0  # Its bytes are the transport's again.
        if now > 0:
            self.advance(min(now, LATEST))
        return self.out.take()

    cdef inline bint takes(self, bint conflated) noexcept:
        """UDP and conflated TCP number their packets apart, so the first seen keeps the channel."""
        if not self.committed:
            self.committed, self.builder.conflated = True, conflated
        return conflated == self.builder.conflated

    cdef inline int advance(self, int64_t now) except -1:
        if now >= self.timer or now >= self.arbiter.deadline:
            self.fire_timers(now)
        if now >= self.stream.now:
            self.stream.now, self.behind_since = now, NEVER
        elif now < self.behind_since:
            self.behind_since = now
        elif now - self.behind_since > SET_BACK:
            self.set_back(now)
        return 0

    cdef int set_back(self, int64_t now) except -1:
        """Follow the clock back, or no timer would fire until it had caught up."""
        cdef Stream stream = self.stream
        self.out.stamp.ts_recv = stream.now = self.behind_since
        stream.last_heard = min(stream.last_heard, stream.now)
        self.arbiter.flush(stream)
        self.fire_timers(now)
        stream.now, self.behind_since = now, NEVER
        return 0

    cdef int fire_timers(self, int64_t now) except -1:
        """Each fires at its own time, so the result is the same however late it is noticed."""
        cdef Stream stream = self.stream
        cdef int64_t due
        if not self.started:
            self.started = True
            self.feeds.now = stream.now = stream.last_heard = self.out.stamp.ts_recv = now
            self.strategy.on_start()
        while True:
            self.schedule()
            due = min(self.timer, self.arbiter.deadline)
            if due > now:
                return 0
            self.feeds.now = self.out.stamp.ts_recv = stream.now = max(stream.now, due)
            if due == self.arbiter.deadline:
                self.arbiter.expire(due, stream)
            elif due == self.feeds.wake_at:
                self.feeds.wake_at = NEVER
                self.strategy.on_timer()
            else:
                self.silent = True
                self._report("silence", "no packet or heartbeat for 35 s: the books are stale", {})
                stream.pause()
            stream.publish()

    cdef int schedule(self) except -1:
        self.stream.rescheduled = False
        self.silent &= self.builder.markets.paused
        self.timer = min(
            <int64_t>self.feeds.wake_at, NEVER if self.silent else self.stream.last_heard + SILENCE
        )
        return 0

    cdef int reject(self, Packet packet) except -1:
        self.stream.malformed += 1
        self.out.stamp.ts_recv = packet.ts_recv
        self.out.report_repeat(
            "malformed", f"a datagram on {Feed(packet.feed).name} has no sound packet header", NULL
        )
        if packet.feed == CONFLATED and self.takes(True):
            self.conflated.lose_all()
            self.conflated.resync()
        return self.stream.publish()

    cdef int offer_loop(self, Packet packet) except -1:
        cdef Stream stream = self.stream
        cdef bint definitions = packet.feed >= Feed.DEFINITION_A
        if packet.feed not in self.feeds.joined and packet.feed ^ 1 not in self.feeds.joined:
            self.unwanted += 1
            return 0
        if not stream.check(packet):
            return 0
        self.definition_packets += definitions
        self.snapshot_packets += not definitions
        # A mirrored port may record every packet twice, and no loop would ever seem whole.
        if self.last_in_loop.get(packet.feed) == (packet.seq, packet.sending_time):
            return 0
        self.last_in_loop[packet.feed] = packet.seq, packet.sending_time
        stream.stamp(packet)
        stream.note_unknown()
        wanted = Instrument if definitions else (PriceSnapshot, OrderSnapshot)
        items = [item for item in stream.entries.objects if isinstance(item, wanted)]
        if not items and not (stream.entries.count and stream.entries.items[0].kind == HEARTBEAT):
            return 0
        loop_packet = LoopPacket(Feed(packet.feed), packet.seq, packet.sending_time, items)
        if definitions:
            stream.deliver(loop_packet)
        elif stream.books.sequenced:
            stream.early.add(loop_packet, stream.now)
            stream.release_snapshots()
        else:
            # It stands alone for now, and is kept to be lined up with the first incremental.
            stream.deliver(loop_packet)
            stream.early.add(loop_packet, stream.now, delivered=True)
        if not stream.books.sequenced and not self.live:
            stream.last_heard = stream.now
        return stream.publish()

    cdef int notify(self, notice) except -1:
        self.out.stamp.ts_recv = self.stream.now
        if isinstance(notice, Report):
            self._report(notice.kind, notice.detail, {})
        elif isinstance(notice, Instrument):
            self.builder.define(notice, "file")
        elif isinstance(notice, ReplayEnded):
            if notice.failure:
                fields = {"first_seq": notice.first_seq, "last_seq": notice.last_seq}
                self._report("replay_failed", notice.failure, fields)
            self.arbiter.end_replay(notice.last_seq, self.stream)
        elif self.takes(True):
            self.conflated.notify(notice)
        self.schedule()
        return self.stream.publish()

    def _report(self, kind, detail, fields):
        self.out.report(kind, detail, NULL, fields)

    def _on_damage(self, security_id, part):
        if self.builder.in_session:
            self.conflated.resync()
        self.stream.consult().on_damage(security_id, part)

    def _on_reset(self):
        self.stream.early.clear()
        self.stream.consult().on_reset()

    def _on_snapshot(self, snapshot):
        if self.packet.feed == CONFLATED and isinstance(snapshot, PriceSnapshot):
            if not self.stream.books.restore(snapshot):
                m = market_of(self.builder.markets, snapshot.security_id)
                self.builder.contradict(m, False)
        else:
            self.builder.unknown_entries += 1

    def finish(self):
        self.arbiter.flush(self.stream)
        self.builder.trades.publish(False)
        self.builder.publisher.flush_orders(False)
        return self.out.take()

    def take_requests(self):
        taken = self.requests[:]
        if taken:
            self.requests.clear()
        return taken

    def refresh(self):
        cdef Markets markets = self.builder.markets
        if self.builder.event_open and not markets.paused:
            return None
        for instrument in self.builder.directory.instruments.values():
            self.out.emit(instrument, market_of(markets, instrument.security_id))
        for status in self.builder.directory.statuses():
            security_id = status.security_id
            self.out.emit(
                replace(status, snapshot=True),
                NULL if security_id is None else slot_of(markets, security_id).market,
            )
        markets.touch_all(OUTRIGHT_CHANGED | IMPLIED_CHANGED | RESTATE_ORDERS)
        self.builder.publisher.publish()
        return self.out.take()

    @property
    def deadline(self):
        return min(self.timer, self.arbiter.deadline)

    @property
    def seq(self):
        return self.out.stamp.seq

    def counters(self):
        cdef Stream stream = self.stream
        return {
            "packets": stream.packets,
            "duplicates": 0,
            "gaps": stream.gaps,
            "lost": stream.lost,
            "malformed": stream.malformed,
            "replayed": stream.replayed,
            "snapshot_packets": self.snapshot_packets,
            "definition_packets": self.definition_packets,
            "unwanted": self.unwanted,
            "messages": stream.messages,
            "unknown_templates": stream.unknown_templates,
            "snapshots_matched": stream.books.matched,
            "snapshots_mismatched": stream.books.mismatched,
            "snapshots_dropped": stream.early.dropped,
            **self.arbiter.counters(),
            **self.builder.counters(),
            **self.strategy.counters(),
        }

    def book_states(self):
        cdef Markets markets = self.builder.markets
        cdef Py_ssize_t[3] counts = [0, 0, 0]
        for i in range(markets.count):
            counts[book_state(markets, markets.all[i], OUTRIGHT)] += 1
        return dict(zip(STATES, counts))
