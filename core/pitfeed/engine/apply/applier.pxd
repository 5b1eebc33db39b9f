from libc.stdint cimport int64_t

from pitfeed.engine.apply.listings cimport Listings
from pitfeed.engine.apply.updates cimport Updates
from pitfeed.engine.decode.entries cimport Entries, Entry
from pitfeed.engine.recovery.recovery cimport Recovery


cdef class Applier:
    cdef Updates updates
    cdef Listings listings
    cdef Recovery recovery
    cdef frozenset harmless
    cdef set named  # The unknown templates that have been reported.
    cdef Entries own_entries  # A copy that a plugin's builder cannot reach. None with the built-in.
    # Since the caller last cleared them: a book was damaged; a message was not applied.
    cdef bint damaged, doubted
    cdef int64_t unknown_templates, harmless_templates

    cdef int resume(self, Entries entries, Py_ssize_t i) except -1
    cdef Entries show(self, Entries entries)
    cdef int apply_other(self, Entry e, Entries entries) except -1
    cdef bint is_harmless(self, dict template, bint in_loop) except -1
    cdef int doubt_all(self) except -1


cdef inline int apply_packet(Applier applier, Entries entries) except -1:
    if applier.own_entries is not None:
        entries = applier.show(entries)
    cdef Py_ssize_t stop = applier.updates.apply(entries, 0)
    if stop < entries.count or applier.updates.damaged:
        applier.resume(entries, stop)
    return 0
