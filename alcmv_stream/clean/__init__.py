"""From raw samples to band-passed ones, with artifacts marked and bad electrodes named."""
