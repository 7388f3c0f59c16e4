"""From the user's files and tables to packed series."""
