"""What a fit says: forecasts, states and checks."""
