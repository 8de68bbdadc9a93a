"""From a table to forecasts and their files: all that `inhmm forecast` does."""
