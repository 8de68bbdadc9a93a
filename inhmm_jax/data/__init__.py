"""Tables, features, data sets and simulation designs."""
