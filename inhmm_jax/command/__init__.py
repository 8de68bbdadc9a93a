"""The `inhmm` command: from a table to forecasts and files. The library knows nothing of it."""
