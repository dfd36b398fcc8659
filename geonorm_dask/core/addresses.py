"""A URL parted into its name, which may be shown, and its credentials, which may not."""

import base64
import re
from dataclasses import dataclass, field
from urllib.parse import unquote_to_bytes

SCHEMES = "s3|gs|az|abfs|https?|ftp|sftp"

# `Path` leaves one slash of the two.
_URL = re.compile(rf"({SCHEMES})://?(?=[^/])", re.IGNORECASE)
_HOST = re.compile(r"(\[[\da-f:.]+\]|[\w.-]+)(:\d{1,5})?(?=[/?#]|$)", re.IGNORECASE)
_BUCKET = re.compile(r"[\w.-]+(?=/|$)")
_UNMISTAKABLE_HOST = re.compile(r"(\[.*\]|localhost|[\w-]+(\.[\w-]+)+)(:\d+)?|[\w-]+:\d+")
_WEB_QUERY = re.compile(r"[?#]")
# Elsewhere a question mark is a wildcard.
_OTHER_QUERY = re.compile(r"\?(?=[A-Za-z][\w-]*=)")


@dataclass(frozen=True)
class Address:
    """`login` is "user:password", and `query` begins with its question mark. Either may be empty."""

    scheme: str
    place: str
    login: str = field(default="", repr=False)
    query: str = field(default="", repr=False)

    def __str__(self) -> str:
        return f"{self.scheme}://{self.place}"

    @property
    def on_web(self) -> bool:
        return self.scheme in ("http", "https")

    @property
    def url(self) -> str:
        """With the credentials."""
        return f"{self.scheme}://{self.login}{'@' * bool(self.login)}{self.place}{self.query}"

    @property
    def basic_token(self) -> str:
        """The login as HTTP's Authorization header has it."""
        user, _, password = self.login.partition(":")
        return base64.b64encode(unquote_to_bytes(user) + b":" + unquote_to_bytes(password)).decode()


def parse_address(text: str) -> Address | None:
    """None for what is not a URL."""
    match = _URL.match(text)
    return match and parted(match[1].lower(), text[match.end() :])


def parted(scheme: str, rest: str) -> Address:
    """`rest` is what follows the scheme's slashes."""
    start = _host_start(rest, _BUCKET if scheme == "s3" else _HOST)
    login, rest = rest[: max(start - 1, 0)], rest[start:]
    query = (_WEB_QUERY if scheme.startswith("http") else _OTHER_QUERY).search(rest)
    end = query.start() if query else len(rest)
    return Address(scheme, rest[:end], login, rest[end:])


def _host_start(rest: str, host: re.Pattern[str]) -> int:
    """People paste passwords without escaping them, so one may hold any of "@/?#". A path may hold "@" too."""
    standard = re.split(r"[/?#]", rest)[0].rfind("@") + 1
    if not standard and host.match(rest):
        return 0
    starts = [index + 1 for index, letter in enumerate(rest) if letter == "@"]
    hosts = {start: found[0] for start in starts if (found := host.match(rest, start))}
    with_path = [start for start, name in hosts.items() if rest.startswith("/", start + len(name))]
    certain = [start for start in (standard, *with_path) if _UNMISTAKABLE_HOST.fullmatch(hosts.get(start, ""))]
    return next(iter([*certain, *with_path, *hosts, *reversed(starts)]), 0)
