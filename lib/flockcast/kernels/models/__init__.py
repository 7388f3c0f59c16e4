"""Local and global forecasting models."""
