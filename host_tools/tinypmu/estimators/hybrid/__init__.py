"""PMUs and SCADA together. See docs/feeders.md."""
