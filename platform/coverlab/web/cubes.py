"""The cubes, with their gaps and the files that could not be read."""

import json
from contextlib import suppress
from typing import Any

from flask import abort, render_template, request

from coverlab.catalogue import studies
from coverlab.catalogue.query import query
from coverlab.kinds.ingest import gaps
from coverlab.kinds.ingest.cubes import PREFIX, files_of
from coverlab.report.listings import listing
from coverlab.scheduling.backend import Backend
from coverlab.web.context import backend
from coverlab_workers.errors import CoverlabError
from coverlab_workers.storage.cubes import Cube

# A cube of which every file failed has no row in the view `cubes`.
_UNMADE = "SELECT cube, count(*) AS files FROM files WHERE cube NOT IN (SELECT name FROM cubes) GROUP BY cube"


def cubes() -> str:
    home = backend()
    made, unmade = (query(home.database, sql).to_dict("records") for sql in ("SELECT * FROM cubes", _UNMADE))
    for about in made:
        with suppress(CoverlabError):  # the catalogue's count will do
            about |= _gaps(home, about)
    return render_template("cubes.html", cubes=made, unmade=unmade)


def cube() -> str:
    home, name = backend(), request.args.get("name", "").replace("\0", "")
    rows = query(home.database, "SELECT * FROM cubes WHERE name = ?", [name]).to_dict("records")
    files = query(home.database, "SELECT name, month, hour, state, message, size FROM files WHERE cube = ?", [name])
    if not rows and files.empty:
        abort(404, f"There is no cube {name!r}.")
    about = rows[0] if rows else None
    if about:
        try:
            about |= _gaps(home, about)
        except CoverlabError as error:
            about["unread"] = f"They cannot be read just now: {error}"
    with home.database.reading() as connection:
        has_study = PREFIX + name in studies.names(connection)
    failed = files[files["state"] == "failed"]
    return render_template(
        "cube.html",
        name=name,
        study=PREFIX + name if has_study else None,
        about=about,
        variables=json.loads(about["variables"]) if about else [],
        failed=listing("failed", "Failed files", failed[["name", "message"]]) if len(failed) else None,
        files=listing("files", "Files", files.drop(columns="message")),
    )


def _gaps(home: Backend, about: Any) -> dict[str, Any]:
    """Count a cube's gaps anew, since earlier releases counted only the times that no file has at all.

    Its `lacks` have the count and the spans of each variable or hour that has any.
    """
    stored = Cube(home.store.path / about["path"])
    with home.database.reading() as connection:
        missing = gaps.missing_times(stored, files_of(connection, about["name"]))
    lacks = {name: (int(flags.sum()), gaps.spans(stored, flags)) for name, flags in missing.items() if flags.any()}
    return {"gaps": gaps.count(missing), "lacks": lacks}
