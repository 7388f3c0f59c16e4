"""A planner's changes to stored forecasts: reading them, and sharing them out."""
