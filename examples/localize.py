"""Where does a rhythm come from? Writes localize.html and localize.png into the current folder.

pip install "alcmv-stream[plot]"
python examples/localize.py
"""

import mne
import numpy as np

import alcmv_stream

# Made-up EEG: a 10 Hz rhythm at the back of the left hemisphere. For your own: raw = mne.io.read_raw("rest.edf")
info = mne.create_info(mne.channels.make_standard_montage("biosemi32").ch_names, 250.0, "eeg")
head = alcmv_stream.HeadModel.template(info)
rng = np.random.default_rng(0)
times = np.arange(5000) / 250
voxel = np.linalg.norm(head.positions_mm - (-20, -90, 10), axis=1).argmin()
moment = 60e-9 * np.sin(2 * np.pi * 10 * times) * np.sin(0.5 * times)  # A·m
background = head.gain[:, ::20].reshape(32, -1) @ rng.normal(0, 4e-9, (head.gain[0, ::20].size, len(times)))
raw = mne.io.RawArray(np.outer(head.gain[:, voxel, 1], moment) + rng.normal(background, 1e-6), info, verbose="error")

result = alcmv_stream.localize(raw, band="alpha")
print(result.peaks[0].region, result.peaks[0].mni_mm)
print(result.to_data_frame().query("warm and rank == 1")[["t", "region", "score"]].head())

spectrum = result.waveforms().compute_psd(picks=[0], verbose="error")
print(f"Its waveform peaks at {spectrum.freqs[spectrum.get_data(picks='all').argmax()]:.0f} Hz.")

result.plot(show=False).savefig("localize.png")
result.save("localize.html", overwrite=True)
