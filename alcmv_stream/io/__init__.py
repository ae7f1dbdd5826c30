"""EEG in and results out: LSL, amplifiers, file readers, the recorder and result files."""
