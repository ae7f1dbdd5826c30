"""Where does moving a hand lower the mu rhythm? Writes contrast.html and contrast.png into the current folder.

pip install "alcmv-stream[plot]"
python examples/contrast.py
"""

import mne
import numpy as np

import alcmv_stream

# Made-up trials: the left hand area's 11 Hz rhythm weakens while the right hand moves.
# For your own: epochs = mne.read_epochs("hands-epo.fif")
info = mne.create_info(mne.channels.make_standard_montage("biosemi32").ch_names, 250.0, "eeg")
head = alcmv_stream.HeadModel.template(info)
rng = np.random.default_rng(0)
times = np.arange(-250, 750) / 250
kinds = np.tile([1, 2], 20)
voxel = np.linalg.norm(head.positions_mm - (-40, -20, 55), axis=1).argmin()
moving = (kinds[:, None] == 2) & (times > 0)
moment = np.where(moving, 15e-9, 40e-9) * np.sin(2 * np.pi * (11 * times + rng.random((40, 1))))  # A·m
background = head.gain[:, ::60].reshape(32, -1) @ rng.normal(0, 7e-9, (40, head.gain[0, ::60].size, len(times)))
volts = head.gain[:, voxel, 2, None] * moment[:, None] + rng.normal(background, 1e-6)
events = np.column_stack([1000 * np.arange(40), np.zeros(40, int), kinds])
epochs = mne.EpochsArray(volts, info, events, times[0], {"rest": 1, "right": 2}, verbose="error")

result = alcmv_stream.contrast(epochs["right"], epochs["rest"], band=(8, 30))
print(result.peaks[0].region, result.peaks[0].mni_mm)
print(result.to_data_frame()[["region", "change_db", "p"]])

result.plot(show=False).savefig("contrast.png")
result.save("contrast.html", overwrite=True)
