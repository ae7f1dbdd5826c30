"""Writers of the result files of `localize`, each in bounded memory. `base.py` says how to add a format."""
