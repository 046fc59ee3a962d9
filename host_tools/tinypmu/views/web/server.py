"""HTTP. Browsers poll, so nothing queues up for a slow one: it just asks less often."""

import asyncio
import ipaddress
import logging
import os
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from importlib.resources import files

from aiohttp import web
from aiohttp.http import HttpProcessingError

from tinypmu.errors import UserError
from tinypmu.views.web.feed import Feed

MAX_CONNECTIONS = 64

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
}

# A client that does not speak HTTP gets its 400, and is not worth a traceback in the operator's log.
_log = logging.getLogger(__name__)
_log.addFilter(lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError)))


def bind(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = os.strerror(code) if (code := error.errno or 0) > 0 else "no such host"
        raise UserError(
            f"cannot serve the page at {host}:{port}: {cause.lower()}; "
            "choose another with --web-listen [HOST:]PORT, where port 0 takes a free one"
        ) from error


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _host_name(header: str) -> str:
    """Without its port, which a tunnel may have changed."""
    return (header[1:].partition("]")[0] if header.startswith("[") else header.partition(":")[0]).lower()


def _number(request: web.BaseRequest, name: str) -> int:
    try:
        return int(request.query.get(name, -1))
    except ValueError:
        raise web.HTTPBadRequest(text=f"{name} must be a whole number\n") from None


@asynccontextmanager
async def serving(listener: socket.socket, host: str, feed: Callable[[], Feed]) -> AsyncIterator[None]:
    is_private = _is_loopback(listener.getsockname()[0])
    static = {
        f"/{file.name}": (file.read_bytes(), _TYPES[suffix])
        for file in (files(__package__) / "static").iterdir()
        if (suffix := file.name.rpartition(".")[2]) in _TYPES
    }
    static["/"] = static["/index.html"]

    async def answer(request: web.BaseRequest) -> web.Response:
        # Or any site could read the page, by pointing a name of its own at 127.0.0.1.
        name = _host_name(request.headers.get("Host", ""))
        if is_private and not (_is_loopback(name) or name == host):
            raise web.HTTPForbidden(text="This page is served on loopback; open it as localhost.\n")
        if request.method not in ("GET", "HEAD"):
            raise web.HTTPMethodNotAllowed(request.method, ["GET", "HEAD"])
        if request.path == "/site.json":
            body, kind = feed().site_json.encode(), "application/json"
        elif request.path == "/state.json":
            state = feed().state_json(_number(request, "after"), _number(request, "pmu"))
            body, kind = state.encode(), "application/json"
        elif request.path in static:
            body, kind = static[request.path]
        else:
            raise web.HTTPNotFound()
        return web.Response(body=body, content_type=kind, charset="utf-8", headers=_HEADERS)

    server = web.Server(answer, access_log=None, logger=_log)

    def hang_up(connections: list[web.RequestHandler]) -> None:
        for connection in connections:
            if connection.transport:
                connection.transport.abort()

    def admit() -> web.RequestHandler:
        """The oldest connection gives way. If it was a browser's, that opens another."""
        asyncio.get_running_loop().call_later(0, lambda: hang_up(server.connections[:-MAX_CONNECTIONS]))
        return server()

    accepting = await asyncio.get_running_loop().create_server(admit, sock=listener)
    try:
        yield
    finally:
        accepting.close()
        hang_up(server.connections)
        await server.shutdown(1)
