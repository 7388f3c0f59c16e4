"""The life of one run: its checks, input, engine, record, progress and failures."""
