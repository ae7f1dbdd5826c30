"""Joins the stages: settings to an engine, and an engine to a stream or a file."""
