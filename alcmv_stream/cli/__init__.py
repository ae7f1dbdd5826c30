"""The command line. A command imports nothing heavy until it runs."""
