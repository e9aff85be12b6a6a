"""Stable hashes, of which keys and random streams are made."""

import hashlib
import json


def digest(value: object) -> str:
    """128 bits, in hexadecimal, that identify a JSON value in any process and on any machine."""
    text = json.dumps(value, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()[:32]
