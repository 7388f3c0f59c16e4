"""The jobs, each a short sequence of Spark stages."""
