"""Judgements about a history. Each file makes one, and returns what it found."""
