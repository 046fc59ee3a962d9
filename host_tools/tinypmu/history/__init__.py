"""Looks back at recordings: any stretch as a table or a file, and the events in it. See docs/history.md."""
