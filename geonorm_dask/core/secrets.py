"""Keeping credentials out of messages, reports and logs."""

import os
import re

_USER = re.compile(r"(?<=://)[^/\s@]+@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*?(?=[:.,;)]?(?:[\s'\"]|$))")
_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")


def redacted(text: str) -> str:
    """Without the user, password and query of any URL, and without this process's S3 keys."""
    text = _QUERY.sub(r"\1", _USER.sub("", text))
    for secret in filter(None, map(os.environ.get, _VARIABLES)):
        text = text.replace(secret, "***") if len(secret) >= 8 else text
    return text
