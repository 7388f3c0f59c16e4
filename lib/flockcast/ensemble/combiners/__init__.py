"""Ways to merge the members' forecasts."""
