"""What only runs that were stored in formats 1 to 3 need, to go on predicting what they did."""
