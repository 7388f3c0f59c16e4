"""What the calendar and the covariates do to a series, and what in its history is unusual."""
