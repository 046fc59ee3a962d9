"""The live page. See docs/live-page.md."""

from tinypmu.views.web.page import LivePage

__all__ = ["LivePage"]
