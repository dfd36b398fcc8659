"""The file system behind a URL, and its failures in our own words."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from http.client import responses

import fsspec
from fsspec import AbstractFileSystem

from geonorm_dask.core.addresses import Address
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.extras import InstallationError, missing_extra
from geonorm_dask.core.installation import diagnosis
from geonorm_dask.core.s3_settings import environment, s3_options
from geonorm_dask.core.secrets import remember

_lock = threading.Lock()


class RefusedError(GeonormError):
    """The server denies access. Some say so of a file that is merely absent."""


@contextmanager
def connected(address: Address, verb: str = "reach") -> Iterator[tuple[AbstractFileSystem, str]]:
    """Its file system, set up from this process's environment, and its path there.

    Whatever fails within is reported by the address's name. A library's exception may quote the URL, a header or
    the server's answer, so neither its text nor the exception itself is passed on.
    """
    remember(address)
    system = None
    try:
        system, path = _system_and_path(address)
        yield system, path
    except GeonormError as error:
        error.__context__ = None  # it may be a library's
        raise
    except Exception as error:  # each storage library has errors of its own
        ours = _translated(error, address, verb, unsigned=bool(getattr(system, "anon", False)))
        try:
            raise ours from None
        finally:
            ours.__context__ = None


def _system_and_path(address: Address) -> tuple[AbstractFileSystem, str]:
    if address.scheme != "s3" and not address.on_web:
        system, path = fsspec.core.url_to_fs(address.url)
        return system, path
    with _lock:
        system = _shared_system(replace(address, place=""), os.getpid(), () if address.on_web else environment())
    if address.on_web:
        return system, str(address)
    return system, address.place.rstrip("/") + address.query * system.version_aware


@lru_cache(maxsize=32)
def _shared_system(address: Address, _process: int, _settings: object) -> AbstractFileSystem:
    """One for all threads, since setting one up takes longer than most requests."""
    if address.on_web:
        from geonorm_dask.core.web import WebSystem

        return WebSystem.of(address)
    from s3fs import S3FileSystem

    system = S3FileSystem(**{**s3_options(address), "skip_instance_cache": True})
    system.connect()
    return system


def _translated(error: Exception, address: Address, verb: str, unsigned: bool) -> GeonormError:
    if isinstance(error, ImportError):
        if address.scheme == "s3":
            return missing_extra("s3", f"{address} is on S3, and {error.name or 's3fs'} cannot be imported.")
        if address.on_web:
            return missing_extra("http", f"{address} is on the web, and {error.name or 'aiohttp'} cannot be imported.")
        return GeonormError(f"{address} needs fsspec's package for {address.scheme}://, which is not installed.")
    if fault := diagnosis(error):
        return InstallationError(fault)
    refused = isinstance(error, PermissionError) or getattr(error, "status", None) in (401, 403)
    remedy = "Check the address and the credentials."
    if refused and unsigned:
        remedy = "The request was not signed: give AWS keys, and leave AWS_NO_SIGN_REQUEST unset."
    elif refused and address.scheme == "s3":
        remedy = (
            "Check the keys. A public bucket may need AWS_NO_SIGN_REQUEST=YES, and another AWS_REQUEST_PAYER=requester."
        )
    return (RefusedError if refused else GeonormError)(f"Cannot {verb} {address}: {_cause(error)}. {remedy}")


def _cause(error: BaseException) -> str:
    """Made only of numbers, codes and the names of classes."""
    for each in (error, error.__cause__):
        if isinstance(status := getattr(each, "status", None), int) and status >= 400:
            return f"HTTP {status} {responses.get(status, '')}".strip()
        if isinstance(answer := getattr(each, "response", None), dict):
            code = str(answer.get("Error", {}).get("Code"))
            if code.isdigit():
                return f"HTTP {code} {responses.get(int(code), '')}".strip()
            if code.isalpha() and code.isascii() and not code.isupper():
                return code
    if isinstance(error, FileNotFoundError):
        return "no such file"
    number = getattr(error, "errno", None)
    plain = isinstance(number, int) and number > 1  # the others are the resolver's and TLS's own numbers
    return type(error).__name__ + (f" ({os.strerror(number)})" if plain and number else "")
