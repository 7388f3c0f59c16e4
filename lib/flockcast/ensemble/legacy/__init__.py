"""Code that only runs stored in formats 1 to 3 need. Its numbers are fixed by what those runs predicted."""
