"""Everything that computes. Nothing below this package imports Spark."""
