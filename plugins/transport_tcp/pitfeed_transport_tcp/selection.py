"""The groups and instruments that a user names."""

from typing import Annotated

import msgspec

from pitfeed import Scope

GroupCode = Annotated[str, msgspec.Meta(pattern=r"^[!-~]{1,6}\Z")]
SecurityId = Annotated[int, msgspec.Meta(ge=-(2**31), lt=2**31)]


class Selection(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Groups and instruments. With neither key it is everything the session is entitled to."""

    groups: list[GroupCode] | None = None
    security_ids: list[SecurityId] | None = None


def scope_of(selection: Selection | None) -> Scope:
    if selection is None:
        return Scope()
    groups, ids = selection.groups, selection.security_ids
    return Scope(groups is None and ids is None, frozenset(groups or ()), frozenset(ids or ()))
