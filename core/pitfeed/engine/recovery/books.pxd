from pitfeed.engine.apply.listings cimport Listings
from pitfeed.engine.apply.updates cimport Updates
from pitfeed.engine.recovery.restorer cimport Restorer


cdef class Books:
    cdef Updates updates
    cdef Listings listings
    cdef Restorer restorer
    cdef object evidence

    cdef int check_idle(self) except -1
