"""The users' tables: what each holds, and how it is made."""
