"""`pitfeed decode`."""

from typing import Annotated

from typer import Option

from pitfeed.cli import arguments
from pitfeed.cli.decoding import decode


def command(
    captures: arguments.Captures,
    schema: arguments.Schema = None,
    raw: Annotated[
        bool,
        Option("--raw", help="Wire values: mantissas, and enums and bit sets as they are sent."),
    ] = False,
) -> None:
    """Print a line of JSON for each message of each MDP packet, in file order.

    Nothing is arbitrated, so a packet that came on both A and B is printed twice.
    """
    decode(captures, schema, raw)
