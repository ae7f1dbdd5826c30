"""Sources around events: epoching, contrasts of band power, evoked responses and permutation tests."""
