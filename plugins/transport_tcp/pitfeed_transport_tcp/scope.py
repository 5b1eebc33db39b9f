"""Which instruments a conflated TCP request, or the sum of several, is about."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import msgspec

MAX_PER_REQUEST = 254

GroupCode = Annotated[str, msgspec.Meta(pattern=r"^[!-~]{1,6}\Z")]
SecurityId = Annotated[int, msgspec.Meta(ge=-(2**31), lt=2**31)]


class Selection(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """Groups and instruments. With neither key it is everything the session is entitled to."""

    groups: list[GroupCode] | None = None
    security_ids: list[SecurityId] | None = None


@dataclass(frozen=True)
class Scope:
    everything: bool = False
    groups: frozenset[str] = frozenset()
    security_ids: frozenset[int] = frozenset()

    @classmethod
    def selected(cls, selection: Selection | None) -> Scope:
        if selection is None:
            return cls()
        groups, ids = selection.groups, selection.security_ids
        return cls(groups is None and ids is None, frozenset(groups or ()), frozenset(ids or ()))

    @classmethod
    def listed(cls, fields: Mapping[str, Any]) -> Scope:
        """What an acknowledgment lists."""
        return cls(
            groups=frozenset(entry["SecurityGroup"] for entry in fields["NoSecurityGroups"]),
            security_ids=frozenset(entry["SecurityID"] for entry in fields["NoRelatedSym"]),
        )

    def fields(self) -> dict[str, Any]:
        return {
            "NoSecurityGroups": [{"SecurityGroup": group} for group in sorted(self.groups)],
            "NoRelatedSym": [{"SecurityID": each} for each in sorted(self.security_ids)],
        }

    def first_request(self) -> Scope:
        """As much as one request may name. The gateway ignores instruments beside groups."""
        if self.everything:
            return Scope(everything=True)
        if self.groups:
            return Scope(groups=frozenset(sorted(self.groups)[:MAX_PER_REQUEST]))
        return Scope(security_ids=frozenset(sorted(self.security_ids)[:MAX_PER_REQUEST]))

    def covers(self, security_id: int, group: str | None) -> bool:
        return self.everything or group in self.groups or security_id in self.security_ids

    def __bool__(self) -> bool:
        return bool(self.everything or self.groups or self.security_ids)

    def __or__(self, other: Scope) -> Scope:
        return Scope(
            self.everything or other.everything,
            self.groups | other.groups,
            self.security_ids | other.security_ids,
        )

    def __sub__(self, other: Scope) -> Scope:
        """What is named here and not there. Taking away everything leaves nothing."""
        if other.everything:
            return Scope()
        return Scope(
            self.everything, self.groups - other.groups, self.security_ids - other.security_ids
        )

    def __str__(self) -> str:
        if self.everything:
            return "all entitled groups"
        ids = [str(each) for each in sorted(self.security_ids)]
        lists = {"groups": sorted(self.groups), "instruments": ids}
        named = [f"{name} {', '.join(items)}" for name, items in lists.items() if items]
        return " and ".join(named) or "nothing"
