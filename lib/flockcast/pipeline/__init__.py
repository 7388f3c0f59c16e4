"""The steps of a forecast, as `commands/forecast.py` chains them."""
