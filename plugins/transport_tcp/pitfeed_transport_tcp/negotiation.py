"""A session's credentials, and the signed Negotiate message made from them."""

import base64
import binascii
import hmac
import re
from typing import NamedTuple

from pitfeed import Secret


class Credentials(NamedTuple):
    session: str
    firm: str
    access_key_id: Secret
    secret_key: Secret

    def faults(self) -> list[str]:
        """They name the option and never its value."""
        texts = [
            ("session", self.session, 5),
            ("firm", self.firm, 5),
            ("access_key_id", self.access_key_id.reveal().strip(), 20),
        ]
        faults = [
            f"{name} must be 1 to {length} ASCII characters with no spaces"
            for name, text, length in texts
            if not re.fullmatch(f"[!-~]{{1,{length}}}", text)
        ]
        if not self._key():
            faults.append("secret_key is not Base64URL text: give it just as CME issued it")
        return faults

    def negotiate(self, uuid: int, request_timestamp: int) -> dict[str, object]:
        """The fields of a Negotiate200."""
        canonical = f"{request_timestamp}\n{uuid}\n{self.session}\n{self.firm}"
        return {
            "HMACSignature": hmac.digest(self._key(), canonical.encode(), "sha256"),
            "AccessKeyID": self.access_key_id.reveal().strip(),
            "UUID": uuid,
            "RequestTimestamp": request_timestamp,
            "Session": self.session,
            "Firm": self.firm,
        }

    def _key(self) -> bytes:
        """Empty if the text is not a key."""
        text = self.secret_key.reveal().strip().rstrip("=")
        try:
            return base64.b64decode(text + "=" * (-len(text) % 4), b"-_", validate=True)
        except (binascii.Error, ValueError):
            return b""
