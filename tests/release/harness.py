"""The command in this process, a broker on loopback, and a stand-in for a Pico's raw REPL."""

import asyncio
import builtins
import gc
import io
import os
import select
import signal
import socket
import subprocess
import threading
import tty
from contextlib import contextmanager, redirect_stdout
from importlib.metadata import entry_points
from types import SimpleNamespace
from unittest.mock import patch

from stream_support import free_port, until
from support import missing_tool, tool


def command(*arguments):
    """Return what it prints. A process for each run would spend most of its time on imports."""
    (script,) = entry_points(group="console_scripts", name="tinypmu")
    handler, output = signal.getsignal(signal.SIGTERM), io.TextIOWrapper(io.BytesIO(), "utf-8")
    try:
        with patch("sys.argv", ["tinypmu", *map(str, arguments)]), redirect_stdout(output):
            script.load()()
    except SystemExit as end:
        assert not end.code, f"{arguments} ended with {end.code}"
    finally:
        signal.signal(signal.SIGTERM, handler)
        gc.unfreeze()
    output.seek(0)
    return output.read()


@contextmanager
def broker(folder):
    """Yield its address."""
    port = free_port()

    def is_up():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    arguments = [tool("nats-server"), "-js", "-a", "127.0.0.1", "-p", str(port), "-sd", folder]
    with subprocess.Popen(arguments, stderr=subprocess.DEVNULL) as process:
        try:
            until(is_up)
            yield f"nats://127.0.0.1:{port}"
        finally:
            process.kill()


def with_jetstream(url, job):
    try:
        import nats
    except ModuleNotFoundError:
        missing_tool("nats-py")

    async def run():
        async with await nats.connect(url) as client:
            return await job(client.jetstream())

    return asyncio.run(run())


def dump_broker(url, name="tinypmu"):
    """All that it holds, as a plain NATS client sees it."""

    async def job(jetstream):
        info, bucket = await jetstream.stream_info(name), await jetstream.key_value(f"{name}_state")
        messages = [await jetstream.get_msg(name, n + 1) for n in range(info.state.last_seq)]
        keys = "name", "subjects", "description", "max_age", "max_msgs", "retention", "storage"
        return {
            "stream": {key: getattr(info.config, key) for key in keys},
            "state": {key: (await bucket.get(key)).value.hex() for key in sorted(await bucket.keys())},
            "messages": [[each.subject, each.headers, each.data.hex()] for each in messages],
        }

    return with_jetstream(url, job)


class Repl:
    """A Pico 2's raw REPL behind a pseudo-terminal. CPython runs the code, and `folder` holds the files."""

    def __init__(self, folder):
        self._folder, self._alive, self.restarts = folder, True, 0
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        self.port = os.ttyname(self._far)
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._alive = False
        self._thread.join()
        os.close(self._near)
        os.close(self._far)

    def _names(self):
        def inside(function):
            return lambda *paths: function(*(self._folder / path for path in paths))

        files = {
            name: inside(getattr(os, name)) for name in ("listdir", "mkdir", "remove", "rename", "rmdir")
        }
        chip = SimpleNamespace(_machine="Raspberry Pi Pico2 with RP2350", version=(1, 28, 0), _mpy=7942)
        modules = {
            "os": SimpleNamespace(stat=inside(lambda path: tuple(os.stat(path))), **files),
            "sys": SimpleNamespace(platform="rp2", implementation=chip),
            "machine": SimpleNamespace(mem32={}),
        }
        own = {
            "__import__": lambda name, *rest: modules.get(name) or __import__(name, *rest),
            "open": lambda path, mode="r": (self._folder / path).open(mode),
            "print": lambda *values, **options: print(*values, **options, file=self._printed),
        }
        return {"__builtins__": vars(builtins) | own}

    def _run(self, code, names):
        self._printed, error = io.StringIO(), ""
        try:
            exec(code, names)
        except FileNotFoundError:
            error = "OSError: [Errno 2] ENOENT\r\n"
        except Exception as other:
            error = repr(other)
        return f"OK{self._printed.getvalue()}\x04{error}\x04>".encode()

    def _serve(self):
        prompt, line, is_raw, names = b"raw REPL; CTRL-B to exit\r\n>", b"", False, self._names()
        while self._alive:
            if not select.select([self._near], [], [], 0.02)[0]:
                continue
            for key in os.read(self._near, 4096):
                if key > 4:
                    line += bytes([key])
                    continue
                typed, line, answer = line, b"", b""
                if key == 1:  # after Ctrl-E and A, it asks for raw paste, which is declined
                    is_raw, answer = True, b"R\x00" if typed == b"\x05A" else prompt
                elif key == 2:
                    is_raw = False
                elif key == 4 and not is_raw:
                    self.restarts += 1
                elif key == 4 and typed.strip():
                    answer = self._run(typed, names)
                elif key == 4:
                    names, answer = self._names(), b"OK\r\nMPY: soft reboot\r\n" + prompt
                os.write(self._near, answer)
