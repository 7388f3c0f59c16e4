"""The stages of a run, written once for both engines."""
