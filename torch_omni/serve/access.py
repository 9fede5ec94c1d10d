"""Who may talk to the server."""

import hmac
import ipaddress
import os
from urllib.parse import urlsplit

from starlette.datastructures import Headers

from torch_omni.errors import InputError
from torch_omni.serve.messages import Refusal

TOKEN_VARIABLE = "TORCH_OMNI_TOKEN"


def is_loopback(host: str) -> bool:
    """Judged by spelling alone, because what a name resolves to can change."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def token_for(host: str) -> str | None:
    """The token in the environment, without which only loopback may be listened on."""
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    if not token and not is_loopback(host):
        raise InputError(
            f"{host!r} is not a loopback address, so it needs a token. "
            f"Set {TOKEN_VARIABLE} to a long random text."
        )
    return token or None


def check_access(headers: Headers, token: str | None) -> None:
    """Refuse a caller without the token, and whatever another site's page sends from a browser."""
    host = headers.get("host", "")
    if token is not None:
        scheme, _, given = headers.get("authorization", "").partition(" ")
        matches = hmac.compare_digest(given.strip().encode("latin-1"), os.fsencode(token))
        if scheme.lower() != "bearer" or not matches:
            raise Refusal(401, "Send the server's token as `Authorization: Bearer TOKEN`.")
    elif not is_loopback(_name_in(host)):
        # A site can point its own name at 127.0.0.1, and its pages then count as ours.
        raise Refusal(403, f"Call this server localhost or 127.0.0.1, or set {TOKEN_VARIABLE}.")
    if headers.get("origin") not in (None, f"http://{host}", f"https://{host}"):
        raise Refusal(403, "Requests from another site's pages are refused.")


def _name_in(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""
