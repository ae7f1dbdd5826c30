"""The settings that `run`, `localize` and `train` share."""
