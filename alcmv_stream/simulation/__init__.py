"""Simulated EEG with known sources, for the demo, tests and validation."""
