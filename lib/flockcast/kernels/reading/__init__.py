"""Files and text as people save them, to typed tables."""
