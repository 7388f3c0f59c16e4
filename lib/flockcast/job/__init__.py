"""One run: its input, stages, record, progress and failures."""
