"""The application, and the server that runs it."""

import logging
import warnings
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Any

import jinja2
import waitress
from flask import Flask, Response, render_template, send_from_directory
from werkzeug.exceptions import HTTPException

import coverlab.report
from coverlab.catalogue.database import NoCatalogue
from coverlab.results.text import printable
from coverlab.settings import Settings
from coverlab.web import console, context, cubes, downloads, security, studies, study
from coverlab_workers.errors import CoverlabError, InputError, Note

_REPORT = Path(coverlab.report.__file__).parent
_VIEWS: dict[str, Callable[..., Any]] = {
    "/": studies.studies,
    "/study": study.study,
    "/study/figure": downloads.figure,
    "/study/table": downloads.table,
    "/study/map": downloads.chosen_map,
    "/study/series": downloads.chosen_series,
    "/study/report": downloads.report_file,
    "/cubes": cubes.cubes,
    "/cube": cubes.cube,
    "/sql": console.sql,
}


def create(settings: Settings, host: str = "127.0.0.1", token: str | None = None) -> Flask:
    app = Flask(__name__)
    app.extensions["coverlab"] = context.Home(settings)
    app.jinja_loader = jinja2.FileSystemLoader([Path(__file__).with_name("templates"), _REPORT])
    app.jinja_options = {"trim_blocks": True, "lstrip_blocks": True}
    app.jinja_env.globals["link"] = context.link
    app.jinja_env.filters |= {
        "count": "{:,}".format,
        "duration": lambda seconds: str(timedelta(seconds=round(seconds))),
        "printable": lambda text: printable(str(text)),
    }
    security.protect(app, host, token)
    for path, view in _VIEWS.items():
        app.get(path)(view)

    @app.get("/report/page.<any(css, js):kind>")
    def report_asset(kind: str) -> Response:
        return send_from_directory(_REPORT, f"page.{kind}")

    @app.get("/health")
    def health() -> Response:
        return Response("ok\n", mimetype="text/plain")

    @app.errorhandler(NoCatalogue)
    def empty(error: NoCatalogue) -> str:
        return render_template("empty.html", where=error.where)

    @app.errorhandler(CoverlabError)
    def failed(error: CoverlabError) -> tuple[str, int]:
        return render_template("error.html", message=error), 400 if isinstance(error, InputError) else 503

    @app.errorhandler(HTTPException)
    def refused(error: HTTPException) -> tuple[str, int]:
        return render_template("error.html", message=error.description), error.code or 500

    return app


def serve(settings: Settings, host: str, port: int, token: str | None, ready: Callable[[str], None]) -> None:
    """Until it is interrupted. `ready` is given the page's address."""
    if not (token or security.is_loopback(host)):
        raise InputError(
            f"others could reach {host}, so the page needs a token. Put a long random one in COVERLAB_TOKEN. Or leave "
            f"out --host, and reach it through SSH: ssh -L {port}:127.0.0.1:{port} THIS-MACHINE"
        )
    app = create(settings, host, token)
    with suppress(NoCatalogue):  # the page says how to begin
        app.extensions["coverlab"].open()
    host = "127.0.0.1" if host == "localhost" else host
    try:
        server: Any = waitress.create_server(app, host=host, port=port, threads=8, ident="coverlab")
    except (OSError, ValueError) as error:
        raise InputError(f"cannot listen on {host}, port {port}: {error}. Choose another --port or --host.") from None
    port = getattr(server, "effective_port", port)
    ready(f"http://{f'[{host}]' if ':' in host else host}:{port}/")
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", Note)  # the page shows what matters of these
    server.run()
