"""The SQL console."""

import io
import re
import tomllib
from importlib import resources

from flask import Response, render_template, request

from coverlab.catalogue.postgresql import PostgreSQL
from coverlab.catalogue.query import query
from coverlab.results.text import write_csv
from coverlab.web.context import backend, download
from coverlab_workers.errors import InputError

SECONDS, SHOWN, DOWNLOADED = 10, 1000, 100_000
COOKBOOK: dict[str, str] = tomllib.loads(resources.files(__package__).joinpath("cookbook.toml").read_text("utf-8"))
# Even a transaction that only reads could take the writers' lock, end their sessions, or read the server's files and
# passwords. The last few names would run a query that is put together from text.
_SERVERS_OWN = re.compile(
    r"\b(pg_\w+|information_schema|lo_\w+|dblink\w*|\w+_setting|set_config|u&|\w+_to_xml\w*|ts_stat|ts_rewrite)",
    re.IGNORECASE,
)


def sql() -> Response | tuple[str, int]:
    database, text, as_file = backend().database, request.args.get("sql", ""), request.args.get("format") == "csv"
    shown = {"sql": text, "cookbook": COOKBOOK, "seconds": SECONDS, "most": SHOWN, "downloaded": DOWNLOADED}
    if not text.strip():
        return render_template("sql.html", **shown), 200
    try:
        if isinstance(database, PostgreSQL) and (found := _SERVERS_OWN.search(text)):
            raise InputError(f"this console reads only coverlab's views, and {found[0]} is the server's own.")
        frame = query(database, text, (), SECONDS, (DOWNLOADED if as_file else SHOWN) + 1)
        if as_file and len(frame) > DOWNLOADED:
            raise InputError(f"the result has over {DOWNLOADED:,} rows. Narrow it, or use: coverlab query --format csv")
    except InputError as error:
        return render_template("sql.html", **shown, error=str(error).replace(", or raise the timeout", "")), 400
    if as_file:
        write_csv(frame, content := io.StringIO())
        return download(content.getvalue(), "query", "csv")
    rows = frame.head(SHOWN).astype(object).where(frame.notna(), None).to_numpy().tolist()
    cells = [["" if x is None else f"{x:.6g}" if isinstance(x, float) else str(x)[:500] for x in row] for row in rows]
    columns = [(name, "text" if dtype.kind == "O" else "number") for name, dtype in frame.dtypes.items()]
    return render_template("sql.html", **shown, columns=columns, rows=cells, is_cut=len(frame) > SHOWN), 200
