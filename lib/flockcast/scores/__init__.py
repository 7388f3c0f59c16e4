"""Forecasts against what really happened: in a backtest, and once values have arrived."""
