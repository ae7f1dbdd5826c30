"""The pipeline from samples to updates, and the `Engine` that joins it to settings, files and streams."""
