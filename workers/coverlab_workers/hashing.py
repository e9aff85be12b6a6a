"""Stable hashes, of which keys and random streams are made."""

import hashlib
import json

_ENCODER = json.JSONEncoder(sort_keys=True, separators=(",", ":"), allow_nan=False)


def digest(value: object) -> str:
    """128 bits, in hexadecimal, that identify a JSON value in any process and on any machine."""
    return hashlib.sha256(_ENCODER.encode(value).encode()).hexdigest()[:32]
