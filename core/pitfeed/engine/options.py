"""The options of the compiled stages, which cannot nest a class."""

from typing import Annotated

import msgspec

_Wait = Annotated[float, msgspec.Meta(ge=0, le=10_000)]


class ArbiterOptions(msgspec.Struct, frozen=True):
    window_ms: Annotated[
        _Wait, msgspec.Meta(description="How long an early packet waits for those before it")
    ] = 5
    lag_ms: Annotated[
        _Wait,
        msgspec.Meta(description="The wait when a working feed has not yet reached the hole"),
    ] = 100
    window_packets: Annotated[
        int, msgspec.Meta(ge=0, le=1_000_000, description="How many early packets may wait")
    ] = 4096


class DecoderOptions(msgspec.Struct, frozen=True):
    harmless_templates: Annotated[
        tuple[Annotated[int, msgspec.Meta(ge=0, le=65535)], ...],
        msgspec.Meta(description="Unknown templates that are known to change no book"),
    ] = ()


class BookBuilderOptions(msgspec.Struct, frozen=True):
    pass
