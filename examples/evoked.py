"""Which two places answer a tone? Writes evoked.html and evoked.png into the current folder.

pip install "alcmv-stream[plot]"
python examples/evoked.py
"""

import mne
import numpy as np

import alcmv_stream

# Made-up trials: both auditory cortices answer at 100 ms. For your own: epochs = mne.read_epochs("tones-epo.fif")
info = mne.create_info(mne.channels.make_standard_montage("biosemi32").ch_names, 250.0, "eeg")
head = alcmv_stream.HeadModel.template(info)
rng = np.random.default_rng(0)
times = np.arange(-75, 100) / 250
voxels = [np.linalg.norm(head.positions_mm - (x, -20, 5), axis=1).argmin() for x in (-50, 50)]
moment = -40e-9 * np.exp(-(((times - 0.1) / 0.025) ** 2))  # A·m
background = head.gain[:, ::60].reshape(32, -1) @ rng.normal(0, 7e-9, (100, head.gain[0, ::60].size, len(times)))
volts = np.outer(head.gain[:, voxels, 2].sum(axis=1), moment) + rng.normal(background, 1e-6)
epochs = mne.EpochsArray(volts, info, tmin=times[0], verbose="error")

result = alcmv_stream.evoked(epochs, span=(0.07, 0.13))  # epochs.average() will do too
print(result.peaks[0].region, result.peaks[0].mni_mm)
print(result.peaks[1].region, result.peaks[1].mni_mm)
print(result.to_stc())

result.plot(show=False).savefig("evoked.png")
result.save("evoked.html", overwrite=True)
