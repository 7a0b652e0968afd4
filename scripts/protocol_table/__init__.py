"""The choice of each protocol's data sets."""
