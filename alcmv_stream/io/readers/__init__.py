"""Readers of recordings, with a module for each family of formats. `formats.py` lists them, and says how to add one."""
