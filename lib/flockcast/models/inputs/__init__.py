"""Windows, lags and scaling: what global models read."""
