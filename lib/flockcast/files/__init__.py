"""Files as people save them, to typed tables and back."""
