"""Names that several layers must spell alike."""


def scenario_name(method: str, source: str, n: int | None) -> str:
    return f"{method} on {source}" + (f" with n = {n}" if n else "")
