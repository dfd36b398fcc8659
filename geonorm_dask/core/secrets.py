"""Keeping credentials out of text that users and libraries wrote. Our own names never hold them: see `Address`."""

import os
import re
import threading

from geonorm_dask.core.addresses import SCHEMES, Address, parted

_URL = re.compile(rf"(?:\b([a-z][a-z\d+]*)://|\b({SCHEMES}):/)(\S*?)(?=[:.,;)?'\"]*(?:\s|$))", re.IGNORECASE)
_AUTHORIZATION = re.compile(r"(Authorization\W{1,8}(?:Basic|Bearer) )[\w+/=.~-]+", re.IGNORECASE)
_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
_MOST_REMEMBERED = 512
# Anything shorter would be found in innocent text.
_SHORTEST = 6

_remembered: dict[str, str] = {}
_lock = threading.Lock()


def remember(address: Address) -> None:
    """Its credentials are then known by sight, even with spaces in them or apart from their URL."""
    forms = {f"{address.login}@": "", address.query: "", address.basic_token: "***"}
    with _lock:
        for secret, replacement in forms.items():
            if len(secret) >= _SHORTEST:
                _remembered.pop(secret, None)
                _remembered[secret] = replacement
        while len(_remembered) > _MOST_REMEMBERED:
            del _remembered[next(iter(_remembered))]


def redacted(text: str) -> str:
    """Without the user, password and query of any URL, and without this process's S3 keys."""
    with _lock:
        known = dict(_remembered)
    known |= {secret: "***" for secret in map(os.environ.get, _VARIABLES) if secret and len(secret) >= 8}
    # One with a space goes first, since the space would end its URL.
    text = _without(text, {secret: known[secret] for secret in known if len(secret.split()) > 1})
    return _without(_AUTHORIZATION.sub(r"\1***", _URL.sub(_public, text)), known)


def _without(text: str, secrets: dict[str, str]) -> str:
    for secret in sorted(secrets, key=len, reverse=True):
        text = text.replace(secret, secrets[secret])
    return text


def _public(url: re.Match[str]) -> str:
    return url.string[url.start() : url.start(3)] + parted((url[1] or url[2]).lower(), url[3]).place
