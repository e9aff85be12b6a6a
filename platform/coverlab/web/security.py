"""Who may ask, and what a browser may do with the answer."""

import hmac
import ipaddress
import re
import socket
from urllib.parse import urlsplit

from flask import Flask, Response, request

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; img-src 'self' data:; style-src 'self'; script-src 'self'; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}
# A user's own message or traceback may quote an address with its password.
_PASSWORD = re.compile(
    rb"(://[^/\s:@<>]{0,200}:)[^\s/<>]{1,500}(?=@)|((?:[?&; ]|&amp;)password=)[^\s&;<>,\"']{1,500}", re.IGNORECASE
)


def is_loopback(host: str) -> bool:
    return host == "localhost" or (_is_address(host) and ipaddress.ip_address(host).is_loopback)


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def protect(app: Flask, host: str, token: str | None) -> None:
    """`host` is the address that the server listens on."""
    names = () if is_loopback(host) else (host.lower(), socket.gethostname().lower(), socket.getfqdn().lower())

    @app.before_request
    def check() -> Response | None:
        # A foreign site can point a name of its own at this machine, but not an address.
        asked = re.sub(r":\d+$", "", request.headers.get("Host", "").lower()).strip("[]")
        if not (is_loopback(asked) or (names and (asked in names or _is_address(asked)))):
            return _refusal(400, "This server does not answer to that host name. Use its address, or localhost.")
        if _is_cross_site():
            return _refusal(403, "Requests from other sites are refused. Type or paste the address yourself.")
        if token and request.path != "/health" and not hmac.compare_digest(_given_token().encode(), token.encode()):
            refusal = _refusal(401, "Give the value of COVERLAB_TOKEN as the password, with any user name.")
            refusal.headers["WWW-Authenticate"] = 'Basic realm="coverlab", charset="UTF-8"'
            return refusal
        return None

    @app.after_request
    def finish(response: Response) -> Response:
        response.headers.update(_HEADERS)
        if response.mimetype in ("text/html", "text/csv") and not response.direct_passthrough:
            response.set_data(_PASSWORD.sub(rb"\1\2***", response.get_data()))
        return response


def _is_cross_site() -> bool:
    """Browsers send Sec-Fetch-Site only to loopback and over HTTPS, so the older headers count too."""
    if request.headers.get("Sec-Fetch-Site", "none") not in ("none", "same-origin"):
        return True
    sources = filter(None, (request.headers.get(name) for name in ("Origin", "Referer")))
    try:
        return any(urlsplit(each).netloc.lower() != request.headers["Host"].lower() for each in sources)
    except ValueError:
        return True


def _given_token() -> str:
    given = request.authorization
    return (given and (given.token or given.get("password"))) or ""


def _refusal(status: int, text: str) -> Response:
    return Response(f"{text}\n", status, mimetype="text/plain")
