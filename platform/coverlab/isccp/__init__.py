"""ISCCP archives: their variables, downloads, and a synthetic sample. `Client.ingest` makes cubes of them."""

import pandas as pd

from coverlab.isccp.download import fetch
from coverlab.isccp.synthetic import sample
from coverlab_workers.errors import InputError, choices
from coverlab_workers.isccp.vocabulary import VARIABLES

__all__ = ["fetch", "sample", "variables"]


def variables(product: str | None = None) -> pd.DataFrame:
    """A row for each variable, with where the D2 and H series have it.

    Parameters
    ----------
    product : {"d2", "h"}, optional
        Only those of one series.

    Examples
    --------
    >>> import coverlab as cl
    >>> len(cl.isccp.variables("d2"))
    130
    """
    columns = {"d2": "d2_byte", "h": "h_variable"}
    if product is not None and product not in columns:
        raise InputError(f"product: {product!r} is not known. {choices(product, columns)}")
    rows = []
    for name, each in VARIABLES.items():
        h_variable = each.field if each.part is None else f"{each.field}[{each.part}]"
        rows.append((name, each.units, each.byte, h_variable, each.description))
    frame = pd.DataFrame(rows, columns=["variable", "units", *columns.values(), "description"])
    frame = frame.astype({"d2_byte": "Int64"})
    return frame.dropna(subset=columns[product], ignore_index=True) if product else frame
