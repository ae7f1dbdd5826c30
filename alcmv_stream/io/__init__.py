"""EEG in and results out.

lsl/           live streams, in and out
readers/       recordings in files; a new file format goes in `readers/formats.py`
writers/       result files; a new result format starts from `writers/base.py`
amplifiers.py  the presets; a new amplifier goes here
stream.py      the header, chunks and markers that streams and files share
channels.py    which channels are scalp electrodes
units.py       from a stream's numbers to volts
markers.py     events from marker streams and trigger channels
recorder.py    the XDF file of `--record`
"""
