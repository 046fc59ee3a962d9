"""COMTRADE records, streamed: a .cfg with its .dat, or both in one .cff."""
