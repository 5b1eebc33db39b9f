"""The path of a packet: arbiter, decoder, recovery, book builder. No I/O, no clock."""
