"""A planner's changes to stored forecasts: reading them, sharing them out, and moving the tables."""
