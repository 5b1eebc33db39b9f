"""What can go wrong, split by whose fault it is."""


class PitfeedError(Exception):
    """A failure whose message is all the user needs: shown with no traceback, exit status 1."""


class InputError(PitfeedError):
    """A bad option, pipeline or input file: exit status 2."""


class ProtocolError(PitfeedError):
    """The peer sent bytes that break the protocol."""
