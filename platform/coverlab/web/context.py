"""What every view needs: the catalogue and the store, and a request's arguments."""

import re
import threading
import unicodedata
from pathlib import Path
from typing import Any
from urllib.parse import quote

from flask import Response, current_app, request, url_for
from werkzeug.utils import secure_filename

from coverlab.catalogue.database import NoCatalogue
from coverlab.scheduling.backend import Backend
from coverlab.settings import Settings

_LONGEST_NAME = 120
# Matplotlib's settings are those of the whole process.
DRAWING = threading.Lock()


class Home:
    """The catalogue may not exist yet when the server starts, and may be removed while it runs."""

    def __init__(self, settings: Settings) -> None:
        self._backend, self._lock = Backend(settings, None, read_only=True), threading.Lock()

    def open(self) -> Backend:
        with self._lock:
            settings = self._backend.settings
            if isinstance(settings.catalogue, Path) and not settings.catalogue.exists():
                self._backend.close()
                self._backend = Backend(settings, None, read_only=True)
                raise NoCatalogue(settings.catalogue)
            self._backend.database  # noqa: B018 (it opens on first use)
            return self._backend


def backend() -> Backend:
    return current_app.extensions["coverlab"].open()


def link(endpoint: str | None = None, **changes: Any) -> str:
    """The address of this page, or of another with the same arguments, after these changes."""
    given = {key: value for key, value in request.args.items() if not key.startswith("_") and key != "endpoint"}
    arguments: dict[str, Any] = {key: x for key, x in (given | changes).items() if x not in (None, "")}
    return url_for(endpoint or str(request.endpoint), **arguments)


def download(content: bytes | str, name: str, suffix: str) -> Response:
    kind = {"csv": "text/csv", "html": "text/html"}.get(suffix, "application/octet-stream")
    stem = re.sub(r"[^\w.=+-]+", "_", unicodedata.normalize("NFC", name))[:_LONGEST_NAME]
    plain = f"{secure_filename(stem) or 'coverlab'}.{suffix}"
    disposition = f"attachment; filename=\"{plain}\"; filename*=UTF-8''{quote(stem)}.{suffix}"
    return Response(content, mimetype=kind, headers={"Content-Disposition": disposition})
