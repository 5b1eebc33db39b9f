from libc.stdint cimport int64_t

from pitfeed.engine.decode.decoder cimport Decoder
from pitfeed.engine.decode.entries cimport Entries
from pitfeed.engine.securities cimport Securities
from pitfeed.packets cimport Datagram

cdef extern from *:
    void __builtin_prefetch(const void*)

cdef enum:
    LINE = 64
    LOOKAHEAD = 64  # Datagrams. What they touch must still be in the cache when they are applied.


cdef inline void fetch(const void* start, int lines) noexcept:
    # A constant count leaves no branch to mispredict, and a prefetch past the end is harmless.
    cdef int line
    for line in range(lines):
        __builtin_prefetch(<char*>start + line * LINE)


cdef bint outgrows_cache(Securities securities) noexcept
cdef int warm(
    Securities securities, Decoder decoder, Entries scratch, const Datagram* datagrams, int64_t seq
) except -1
