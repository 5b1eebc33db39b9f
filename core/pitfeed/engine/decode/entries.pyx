"""What passes between stages: one packet, and the fixed-width entries decoded from it."""

cimport cython
from cpython.mem cimport PyMem_Free, PyMem_Realloc

from pitfeed.batch.records cimport NO_DATE, NO_FLAGS, NULL32, NULL64, NULL_ID

from pitfeed.engine.decode.messages import interpret
from pitfeed.errors import ProtocolError

FIELDS = {
    "level": ("security_id", "rpt_seq", "action", "type", "level", "price", "size", "orders"),
    "trade": ("security_id", "rpt_seq", "action", "price", "size", "orders", "flags", "trade_id"),
    "statistic": (
        "security_id", "rpt_seq", "action", "type", "price", "size", "trade_date", "flags"
    ),
    "limits": ("security_id", "rpt_seq", "high", "low", "max_variation"),
    "order": ("security_id", "action", "type", "order_id", "priority", "price", "size"),
    "top_orders": ("security_id",),
    "fill": ("order_id", "size"),
    "end_of_trades": (),
    "end_of_event": (),
    "heartbeat": (),
    "channel_reset": (),
    "object": ("object",),
}
KINDS = tuple(FIELDS)

cdef dict CODES = {kind: code for code, kind in enumerate(KINDS)}
# The member that holds each field, and the value that stands for null there.
cdef dict MEMBERS = {
    "price": ("price", NULL64),
    "high": ("price", NULL64),
    "size": ("size", NULL64),
    "low": ("size", NULL64),
    "order_id": ("order_id", NULL_ID),
    "trade_id": ("order_id", NULL_ID),
    "priority": ("priority", NULL_ID),
    "max_variation": ("priority", NULL64),
    "orders": ("orders", NULL32),
    "trade_date": ("trade_date", NO_DATE),
    "flags": ("flags", NO_FLAGS),
}
cdef dict BLANK = dict.fromkeys(
    "price size order_id priority security_id rpt_seq orders trade_date action type level flags"
    .split(),
    0,
)


cdef Entry entry_from(str kind, ts_event, dict fields) except *:
    members = dict(BLANK, kind=CODES[kind], ts_event=ts_event)
    for name, value in fields.items():
        member, null = MEMBERS.get(name) or (name, 0)
        members[member] = null if value is None else value
    members["priority"] &= NULL_ID
    try:
        return members
    except (OverflowError, TypeError) as error:
        raise ProtocolError(f"a {kind} entry has a field out of range") from error


@cython.final
@cython.no_gc
cdef class Packet:
    @property
    def payload(self):
        return <bytes>self.data[:self.length] if self.length else b""

    cpdef Packet copy(self):
        cdef Packet kept = Packet.__new__(Packet)
        kept.owner = self.payload
        kept.data, kept.length, kept.feed = kept.owner, self.length, self.feed
        kept.seq, kept.sending_time, kept.ts_recv = self.seq, self.sending_time, self.ts_recv
        return kept


@cython.final
cdef class Entries:
    def __cinit__(self):
        self.objects = []
        self.unknown = []

    def __dealloc__(self):
        PyMem_Free(self.items)

    cdef int reserve(self, Py_ssize_t more) except -1:
        # A packet's size bounds its entries, so this stops growing at a few thousand.
        cdef Py_ssize_t capacity = 2 * (self.count + more)
        cdef void* items
        if self.count + more > self.capacity:
            items = PyMem_Realloc(self.items, capacity * sizeof(Entry))
            if items == NULL:
                raise MemoryError
            self.items, self.capacity = <Entry*>items, capacity
        return 0

    cpdef clear(self):
        self.count = self.messages = 0
        if self.objects:
            self.objects.clear()
        if self.unknown:
            self.unknown.clear()

    def add(self, message):
        self.messages += 1
        found = interpret(message)
        if found is None:
            self.unknown.append((message.schema_id, message.template_id))
            return
        self.reserve(len(found))
        for kind, ts_event, fields in found:
            if kind == "object":
                self.objects.append(fields["object"])
                fields = {"size": len(self.objects) - 1}
            self.items[self.count] = entry_from(kind, ts_event, fields)
            self.count += 1

    def __len__(self):
        return self.count

    def __iter__(self):
        return iter([self._view(self.items[i]) for i in range(self.count)])

    def _view(self, dict members):
        kind = KINDS[members["kind"]]
        if kind == "object":
            return kind, members["ts_event"], {"object": self.objects[members["size"]]}
        if kind == "limits":
            members["priority"] = <int64_t><uint64_t>members["priority"]
        fields = {}
        for name in FIELDS[kind]:
            member, null = MEMBERS.get(name) or (name, None)
            fields[name] = None if members[member] == null else members[member]
        return kind, members["ts_event"], fields
