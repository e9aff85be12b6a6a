"""Names that several layers must spell alike."""

INGESTION = "ingest/"
"""The run that fills a cube is called this, and then the cube's name."""


def claim_name(method: str, source: str, n: int | None) -> str:
    return f"{method} on {source}" + (f" with n = {n}" if n else "")
