"""The default method: voltages and clocks in one filter. See docs/joint-filter.md."""
