"""Signals from chosen regions of the brain."""
