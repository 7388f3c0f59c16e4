"""The life of one run: its checks, input, engine, record and publication."""
