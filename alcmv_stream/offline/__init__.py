"""Whole recordings at full speed: `localize`, as a command and as a Python function."""
