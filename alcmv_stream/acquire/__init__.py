"""EEG in: LSL streams and recordings, and which of their channels are electrodes."""
