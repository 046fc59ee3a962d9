"""The tests of IEC/IEEE 60255-118-1, on simulated signals. See docs/conformance.md."""
