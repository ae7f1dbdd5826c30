"""From raw samples to filtered ones: filters, artifacts, bad channels and the check of the montage."""
