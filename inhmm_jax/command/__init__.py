"""The `inhmm` command, from a table to forecasts and their files. The library knows nothing of it."""
