"""IEC 61850-9-2LE sampled values, streamed from a pcap or pcapng capture."""
