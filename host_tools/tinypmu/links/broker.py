"""A connection to NATS JetStream, and how we lay out our data there (docs/gateway.md)."""

import asyncio
import os
import secrets
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any

from tinypmu.errors import UserError
from tinypmu.links.address import Address
from tinypmu.links.transports import CONNECT_TIMEOUT_S, reason

try:
    import nats.errors
    import nats.js.errors
    from nats.aio.client import Client
    from nats.js import JetStreamContext
    from nats.js.kv import KeyValue
except ModuleNotFoundError:
    raise UserError('nats:// needs the nats-py package; run pip install "tinypmu[nats]"') from None

CONFIGURATION_HEADER = "Configuration"
"""Of each message: the key under which the state bucket holds the frame's configuration."""
DETAILS_SUFFIX = ".cfg3"
"""After that key: where the bucket holds a CFG-3 that says more, if there is one."""

_DEFAULT_STREAM = "tinypmu"
_MAX_AGE_S = 86400
_MAX_MESSAGES = 10_000_000


@dataclass(frozen=True)
class Broker:
    client: Client
    jetstream: JetStreamContext
    stream: str
    """Also the first part of each subject; the second is the PMU's ID code."""
    state: KeyValue


def tls_context(address: Address) -> ssl.SSLContext | None:
    ca, cert, key = (address.option(name) for name in ("ca", "cert", "key"))
    if not (ca or cert or address.name.lower().startswith("tls:")):
        return None
    try:
        context = ssl.create_default_context(cafile=ca)
        if cert:
            context.load_cert_chain(cert, key)
    except OSError as error:
        files = ", ".join(filter(None, (ca, cert, key)))
        raise UserError(f"{address.name}: cannot load {files}; give readable PEM files") from error
    return context


@asynccontextmanager
async def connect(address: Address) -> AsyncIterator[Broker]:
    """Any failure of the broker, also within the block, becomes a UserError. It does not reconnect."""
    client = Client()
    errors: list[Exception] = []

    async def on_error(error: Exception) -> None:
        errors[:] = [error]

    host = f"[{address.host}]" if ":" in address.host else address.host
    user = address.user or os.environ.get("NATS_USER")
    password = address.password or os.environ.get("NATS_PASSWORD")
    login: dict[str, Any] = {"user": user, "password": password} if password else {"token": user}
    try:
        async with asyncio.timeout(CONNECT_TIMEOUT_S):
            await client.connect(
                f"nats://{host}:{address.port}",
                allow_reconnect=False,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
                error_cb=on_error,
                tls=tls_context(address),
                name="tinypmu",
                **login,
            )
        jetstream, stream = client.jetstream(), address.path or _DEFAULT_STREAM
        yield Broker(client, jetstream, stream, await _prepare(jetstream, stream))
    except (OSError, nats.errors.Error) as error:
        raise UserError(f"{address.name}: {_explain(errors[0] if errors else error)}") from error
    finally:
        with suppress(Exception):  # it may be half open, or gone
            async with asyncio.timeout(1):
                await client.close()


async def _prepare(jetstream: JetStreamContext, stream: str) -> KeyValue:
    """Create what is missing. An operator's own limits and replicas are left as they are."""
    try:
        await jetstream.stream_info(stream)
    except nats.js.errors.NotFoundError:
        # The token tells readers that a stream is a new one, in which their positions mean nothing.
        description = f"C37.118 data frames, {secrets.token_hex(4)}"
        with suppress(nats.js.errors.BadRequestError):  # another process was quicker
            await jetstream.add_stream(
                name=stream,
                subjects=[f"{stream}.*"],
                description=description,
                max_age=_MAX_AGE_S,
                max_msgs=_MAX_MESSAGES,
            )
    try:
        return await jetstream.key_value(f"{stream}_state")
    except nats.js.errors.BucketNotFoundError:
        return await jetstream.create_key_value(bucket=f"{stream}_state")


def _explain(error: Exception) -> str:
    text = str(error).removeprefix("nats: ")
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({getattr(error, 'verify_message', None) or error.reason}); check ?ca=FILE"
    if isinstance(error, nats.errors.SecureConnFailedError | nats.errors.SecureConnWantedError):
        return "the broker does not use TLS; set it up there, or drop tls:// and ?ca="
    if "authorization" in text.lower() or "permissions" in text.lower():
        return "the broker refused the login or its rights; set NATS_USER and NATS_PASSWORD"
    if isinstance(error, nats.js.errors.ServiceUnavailableError | nats.errors.NoRespondersError):
        return "JetStream is off or out of space; start the broker with nats-server -js"
    cause = reason(error) if isinstance(error, OSError) else text
    return f"no link to the broker ({cause}); check that nats-server -js runs there"
