"""The gateway: sources in; one concentrated stream, recordings and a broker out. See docs/gateway.md."""

from tinypmu.gateway.service import Gateway, Options

__all__ = ["Gateway", "Options"]
