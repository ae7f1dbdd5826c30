"""Decoding a mental task from source band power: features, models, training and the built-in weights."""
