"""The HTML report, and the charts that notebooks show."""
