from libc.stdint cimport int64_t

from pitfeed.engine.decode.decoder cimport Decoder
from pitfeed.engine.decode.entries cimport Entries
from pitfeed.engine.securities cimport Securities
from pitfeed.packets cimport Datagram

cdef enum:
    LOOKAHEAD = 64  # Datagrams. What they touch must still be in the cache when they are applied.


cdef bint outgrows_cache(Securities securities) noexcept
cdef int warm(
    Securities securities, Decoder decoder, Entries scratch, const Datagram* datagrams, int64_t seq
) except -1
