"""Pulling from a broker that drops pulls. tests/host_tools/gateway/test_broker.py has the real one."""

import asyncio
from types import SimpleNamespace

import pytest

nats = pytest.importorskip("nats")

from tinypmu.links import subscription  # noqa: E402


class FakeClient:
    """Answers each pull as `answers` says: "data", "expiry" (of the pull before), or None for not at all."""

    def __init__(self, answers):
        self.answers, self.sent = iter(answers), 0

    def new_inbox(self):
        return "inbox"

    async def subscribe(self, subject, cb):
        self.deliver = cb

    async def publish(self, subject, request, inbox):
        for answer in next(self.answers, None) or ():
            if answer == "expiry":
                await self.deliver(SimpleNamespace(reply="", headers={"Status": "408"}))
            else:
                self.sent += 1
                metadata = SimpleNamespace(sequence=SimpleNamespace(consumer=self.sent, stream=self.sent))
                await self.deliver(SimpleNamespace(reply="ack", metadata=metadata))


def test_a_dropped_pull_is_repeated_and_only_a_run_of_them_is_a_dead_link(monkeypatch):
    monkeypatch.setattr(subscription, "_BATCH_S", 0.001)
    monkeypatch.setattr(subscription, "_LULL_S", 0.001)
    client, batches = FakeClient([["data"], *[None] * 9, ["expiry", "data"]]), []

    async def pull():
        puller = subscription._Puller(SimpleNamespace(client=client, stream="s"), "c")
        while True:
            batches.append([sequence async for sequence, _ in puller.batch()])

    with pytest.raises(nats.errors.TimeoutError):
        asyncio.run(pull())
    assert batches == [[1], *[[]] * 9, [2], *[[]] * 10]
