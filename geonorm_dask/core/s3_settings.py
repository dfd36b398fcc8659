"""GDAL's AWS settings, as options of s3fs. botocore reads the keys, the profile and `AWS_ENDPOINT_URL` by itself."""

import os
from urllib.parse import unquote

import fsspec.config

from geonorm_dask.core.addresses import Address


def environment() -> tuple[tuple[str, str], ...]:
    """All that a connection depends on."""
    names = sorted(name for name in os.environ if name.startswith(("AWS_", "CPL_AWS_")))
    return (*((name, os.environ[name]) for name in names), ("fsspec", repr(fsspec.config.conf.get("s3"))))


def s3_options(address: Address) -> dict[str, object]:
    """They are laid over those of fsspec's own configuration."""
    options = {**fsspec.config.conf.get("s3", {}), "use_listings_cache": False}
    client, config = dict(options.get("client_kwargs") or {}), dict(options.get("config_kwargs") or {})
    if endpoint := _endpoint():
        options.setdefault("endpoint_url", client.pop("endpoint_url", endpoint))
    if _switch("AWS_HTTPS") is False:
        options.setdefault("use_ssl", False)
    if region := os.environ.get("AWS_REGION"):
        client.setdefault("region_name", region)
    if (virtual := _switch("AWS_VIRTUAL_HOSTING")) is not None:
        config["s3"] = {"addressing_style": "virtual" if virtual else "path", **config.get("s3", {})}
    if os.environ.get("AWS_REQUEST_PAYER", "").lower() == "requester":
        options |= {"requester_pays": True}
        options["s3_additional_kwargs"] = {"RequestPayer": "requester", **(options.get("s3_additional_kwargs") or {})}
    if address.query.startswith("?versionId="):
        options["version_aware"] = True
    if address.login:
        key, _, secret = address.login.partition(":")
        options |= {"key": unquote(key), "secret": unquote(secret), "anon": False}
    elif _switch("AWS_NO_SIGN_REQUEST"):
        options["anon"] = True
    elif not {"anon", "key", "username", "profile", "session", "aws_access_key_id"} & {*options, *client}:
        options |= _found_keys()
    return {**options, "client_kwargs": client, "config_kwargs": config}


def _switch(name: str) -> bool | None:
    """As GDAL reads it."""
    return value.upper() not in ("NO", "FALSE", "OFF", "0") if (value := os.environ.get(name)) else None


def _endpoint() -> str | None:
    host = os.environ.get("AWS_S3_ENDPOINT")
    if not host or os.environ.get("AWS_ENDPOINT_URL") or os.environ.get("AWS_ENDPOINT_URL_S3"):
        return None
    return host if "://" in host else f"{'http' if _switch('AWS_HTTPS') is False else 'https'}://{host}"


def _found_keys() -> dict[str, object]:
    """With no keys anywhere, requests go unsigned, which a public bucket accepts."""
    from aiobotocore.session import AioSession
    from botocore.session import Session

    search, session = Session(), AioSession()
    if file := os.environ.get("CPL_AWS_CREDENTIALS_FILE"):
        for each in (search, session):
            each.set_config_variable("credentials_file", file)
    return {"anon": True} if search.get_credentials() is None else {"session": session}
