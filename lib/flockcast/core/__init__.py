"""The types that every other package works on."""
