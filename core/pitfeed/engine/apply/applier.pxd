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
    cdef bint shows_packets  # The builder is a subclass, which may want to see them.
    cdef bint damaged  # A book has been damaged since this was last cleared.
    cdef bint doubted  # The same for an unknown message.
    cdef int64_t unknown_templates, harmless_templates

    cdef int apply(self, Entries entries) except -1
    cdef int apply_other(self, Entry e, Entries entries) except -1
    cdef bint is_harmless(self, dict template, bint in_loop) except -1
    cdef int doubt_all(self) except -1
