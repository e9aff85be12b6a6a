"""The cubes, with their gaps and the files that could not be read."""

import json

import numpy as np
from flask import abort, render_template, request

from coverlab.catalogue.query import query
from coverlab.kinds.ingest.cubes import PREFIX
from coverlab.report.listings import listing
from coverlab.web.context import backend
from coverlab_workers.errors import CoverlabError
from coverlab_workers.storage.cubes import Cube

# A cube of which every file failed has no row in the view `cubes`.
_UNMADE = "SELECT cube, count(*) AS files FROM files WHERE cube NOT IN (SELECT name FROM cubes) GROUP BY cube"


def cubes() -> str:
    database = backend().database
    made, unmade = (query(database, sql).to_dict("records") for sql in ("SELECT * FROM cubes", _UNMADE))
    return render_template("cubes.html", cubes=made, unmade=unmade)


def cube() -> str:
    home, name = backend(), request.args.get("name", "").replace("\0", "")
    rows = query(home.database, "SELECT * FROM cubes WHERE name = ?", [name]).to_dict("records")
    files = query(home.database, "SELECT name, month, hour, state, message, size FROM files WHERE cube = ?", [name])
    if not rows and files.empty:
        abort(404, f"There is no cube {name!r}.")
    about, gaps = rows[0] if rows else None, []
    if about and about["gaps"]:
        try:
            gaps = _gaps(Cube(home.store.path / about["path"]))
        except CoverlabError as error:
            gaps = [f"Their times cannot be read just now: {error}"]
    failed = files[files["state"] == "failed"]
    return render_template(
        "cube.html",
        name=name,
        study=PREFIX + name,
        about=about,
        variables=json.loads(about["variables"]) if about else [],
        gaps=gaps,
        failed=listing("failed", "Failed files", failed[["name", "message"]]) if len(failed) else None,
        files=listing("files", "Files", files.drop(columns="message")),
    )


def _gaps(cube: Cube) -> list[str]:
    """Each run of times that no file has."""
    missing = np.flatnonzero(~cube.ingested.any(axis=0))
    runs = np.split(missing, np.flatnonzero(np.diff(missing) > 1) + 1)
    return [" to ".join(dict.fromkeys(cube.times.label(int(end)) for end in run[[0, -1]])) for run in runs if run.size]
