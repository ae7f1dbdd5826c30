"""Decoding a mental task from the band power of sources in one-second windows."""
