"""Messages between a worker and the processes in which it runs users' code."""

import pickle
from dataclasses import dataclass
from typing import IO, Any


@dataclass(frozen=True)
class Ended:
    """The end of a pipe. Any `text` that came before it, outside a message, is the stack of a dying process."""

    text: str


def send(pipe: IO[bytes], message: Any) -> None:
    pickled = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    pipe.write(b"\0" + len(pickled).to_bytes(8))
    pipe.write(pickled)
    pipe.flush()


def receive(pipe: IO[bytes]) -> Any:
    """Give the next message, or `Ended`."""
    if (mark := pipe.read(1)) != b"\0":
        return Ended((mark + pipe.read()).decode(errors="replace").replace("\0", "")[:8000])
    size = int.from_bytes(pipe.read(8))
    pickled = pipe.read(size)
    return pickle.loads(pickled) if size and len(pickled) == size else Ended("")
