"""A headless browser, and commands that serve a page. Everything stays on loopback."""

import json
import subprocess
from contextlib import contextmanager
from http.client import HTTPConnection
from urllib.parse import urlsplit

from stream_support import PATIENCE_S, Running
from support import missing_tool, tool

_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@contextmanager
def chromium():
    try:
        from playwright.sync_api import expect, sync_playwright
    except ImportError:
        missing_tool("playwright")
    program = tool("chromium")
    expect.set_options(timeout=1000 * PATIENCE_S)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=_OFFLINE)


@contextmanager
def tab(browser, url, width=1440, height=900):
    """Fails if a script does, or if the page asks anything of another server."""
    page, faults = browser.new_page(viewport={"width": width, "height": height}), []
    page.on("pageerror", faults.append)
    page.on("console", lambda line: line.type == "error" and "net::" not in line.text and faults.append(line))
    page.on("request", lambda request: request.url.startswith(url) or faults.append(request.url))
    page.goto(url)
    try:
        yield page
    finally:
        page.close()
    assert not faults


def get(url, path, **headers):
    connection = HTTPConnection("127.0.0.1", urlsplit(url).port, PATIENCE_S)
    try:
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


def state(url, query=""):
    return json.loads(get(url, f"/state.json?{query}")[1])


class WithPage(Running):
    """With its page on a free port."""

    def __init__(self, *arguments, stdout=subprocess.DEVNULL):
        super().__init__(*arguments, "--web-listen", 0, stdout=stdout)

    @property
    def url(self):
        return self.says(r"live page at (http://127\.0\.0\.1:\d+/)")[1]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        self.process.wait(PATIENCE_S)
        self._reader.join()
        assert "Traceback" not in self.log, self.log
