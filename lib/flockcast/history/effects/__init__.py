"""The effects model: one regression per series on its level, trend, seasons, calendar and covariates."""
