"""Readers of recordings. `formats.FORMATS` lists them."""
