"""Switches off each mechanism of the default estimator in turn."""
