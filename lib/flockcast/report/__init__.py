"""All that people read: the summary, the leaderboard, the page and MLflow."""
