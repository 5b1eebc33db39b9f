"""The runtimes' own loops over packets and events."""

cimport cython
from libc.stdint cimport int64_t

from pitfeed.batch.batch cimport EventBatch
from pitfeed.batch.records cimport BOOK, HEALTH, ORDER, Header, ObjectRecord
from pitfeed.packets cimport Datagram, Packets


@cython.final
cdef class Backlog:
    cdef Packets source, part
    cdef Py_ssize_t taken

    def __init__(self, Packets source not None):
        self.source, self.part = source, Packets()

    @property
    def next_ts(self):
        return self.source.items[self.taken].ts_recv if self.taken < self.source.count else None

    def take(self, int64_t until):
        cdef Datagram* item
        self.part.count, self.part.kept = 0, self.source.kept
        while self.taken < self.source.count and self.source.items[self.taken].ts_recv < until:
            item = &self.source.items[self.taken]
            self.part.push(item.feed, item.data, item.length, item.ts_recv)
            self.taken += 1
        return self.part


def note_books(EventBatch batch not None, dict known not None, dict changes not None):
    cdef Py_ssize_t offset = 0
    cdef Header* record = NULL
    cdef int64_t key, previous = -1
    while offset < batch.size:
        record = <Header*>(batch.data + offset)
        offset += record.length
        if record.type != BOOK and record.type != ORDER:
            continue
        key = <int64_t>record.security_id * 4 + (record.kind if record.type == BOOK else 3)
        if key != previous:
            previous, symbol = key, batch.symbols[record.symbol]
            if known.get(key, 0) != symbol:
                known[key] = changes[key] = symbol
    return record.seq if record != NULL else 0


def health_events(EventBatch batch not None):
    if not batch.objects:
        return ()
    cdef Py_ssize_t offset = 0
    cdef Header* record
    cdef list found = []
    while offset < batch.size:
        record = <Header*>(batch.data + offset)
        offset += record.length
        if record.type == HEALTH:
            found.append(batch.objects[(<ObjectRecord*>record).index])
    return found
