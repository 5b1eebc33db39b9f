"""Conflated TCP: nothing to arbitrate, and the snapshots come in the stream itself."""

cimport cython

from pitfeed.engine.markets cimport *

from pitfeed.feeds import Interrupted, Resync, SessionStarted


@cython.final
cdef class Conflated:
    def __cinit__(self, Stream stream):
        self.stream, self.builder, self.markets = stream, stream.builder, stream.builder.markets

    cdef int offer(self, Packet packet) except -1:
        cdef Stream stream = self.stream
        if not stream.check(packet):
            self.lose_all()
            self.resync()
            return stream.publish()
        stream.stamp(packet)
        self.markets.standalone = False
        if self.markets.paused:
            self.markets.paused, stream.rescheduled = False, True
            self.markets.touch_all(CHECK_STATE)
        stream.out.stamp.seq = stream.books.seq = packet.seq
        stream.last_heard = stream.now
        stream.packets += 1
        stream.messages += stream.entries.messages
        self.builder.apply(stream.entries)
        stream.note_unknown()
        return stream.publish()

    cdef int notify(self, notice) except -1:
        cdef Market* m
        if isinstance(notice, SessionStarted) and notice.security_ids is not None:
            for security_id in notice.security_ids:
                m = market_of(self.markets, security_id)
                self.markets.lose_prices(m)
                self.markets.lose_orders(m)
                m.heard = False
        elif isinstance(notice, SessionStarted):
            self.lose_all()
            for i in range(self.markets.count):
                self.markets.all[i].heard = False
            self.builder.in_session, self.resync_asked = True, False
            self.builder.trades.start_unseen = False
        elif isinstance(notice, Interrupted) and notice.security_ids is None:
            self.lose_all()
        elif isinstance(notice, Interrupted):
            for security_id in notice.security_ids:
                m = market_of(self.markets, security_id)
                self.markets.lose_prices(m)
                self.markets.lose_orders(m)
                m.prices = m.orders = REPORTED  # An update still on its way must not revive it.
        elif self.builder.in_session:
            self.builder.end_event()
            for security_id in notice.security_ids:
                m = market_of(self.markets, security_id)
                if not m.heard:
                    self.markets.start_empty(m)
                elif m.prices != IN_SEQUENCE:
                    self.resync()
                elif m.orders >= LOST:
                    m.orders = IN_SEQUENCE
                    touch(self.markets, m, CHECK_STATE)
        return self.stream.publish()

    cdef int lose_all(self) except -1:
        self.builder.suspend()
        self.stream.books.invalidate()
        self.builder.in_session = False
        return 0

    cdef int resync(self) except -1:
        if not self.resync_asked:
            self.resync_asked = True
            self.stream.feeds._requests.append(Resync())
        return 0
