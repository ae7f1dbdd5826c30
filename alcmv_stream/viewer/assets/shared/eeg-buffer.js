// The last seconds of raw EEG, from `eeg` messages, and the spectra of its electrodes and of a followed region.

import { decodeArray } from "./dom.js";
import { Spectrum, segmentLength } from "./spectrum.js";

export const TRACE_SECONDS = 6;
const HIGH_PASS_HZ = 0.5; // of first order; it takes off the electrodes' offsets and drifts, and nothing else
const SEGMENT_STEP_S = 0.5; // between the periodograms of a spectrum
const MAINS_HZ = [50, 60];
const NOTCH_WIDTH_HZ = 2;

/** A second-order notch for one signal. It starts afresh after a missing value. */
class Notch {
  #first = 0;
  #second = 0;

  constructor(hz, sfreq) {
    this.gain = 1 / (1 + Math.tan((Math.PI * NOTCH_WIDTH_HZ) / sfreq));
    this.feedback = -2 * this.gain * Math.cos((2 * Math.PI * hz) / sfreq);
  }

  filter(value) {
    const output = this.gain * value + this.#first;
    const isFinite = Number.isFinite(output);
    this.#first = isFinite ? this.feedback * (value - output) + this.#second : 0;
    this.#second = isFinite ? this.gain * value - (2 * this.gain - 1) * output : 0;
    return output;
  }
}

export class EegBuffer {
  /** Each region's spatial filter, from µV to nA·m, by name. */
  filters = new Map();
  #count = 0; // of the samples so far, with the missing ones
  #segmentDue = 0;
  #averageReference = false;
  #region = null;

  constructor({ channels, sfreq }) {
    this.channels = channels;
    this.sfreq = sfreq;
    this.capacity = Math.round(TRACE_SECONDS * sfreq);
    // One ring for each electrode, and a last one for the mean of the good ones
    const newRings = () => [...channels, "mean"].map(() => new Float32Array(this.capacity).fill(NaN));
    this.rings = newRings();
    this.notchedRings = newRings();
    const mains = MAINS_HZ.filter((hz) => hz < sfreq / 2);
    this.notches = this.rings.map(() => mains.map((hz) => new Notch(hz, sfreq)));
    this.offsets = new Float64Array(channels.length).fill(NaN);
    this.#resetSpectra();
  }

  fits({ channels, sfreq }) {
    return sfreq === this.sfreq && JSON.stringify(channels) === JSON.stringify(this.channels);
  }

  add(message) {
    const values = decodeArray(message.microvolts, Float32Array);
    const nChannels = this.channels.length;
    const nSamples = values.length / nChannels;
    this.bad = new Map(Object.entries(message.bad));
    this.band = message.band;
    if (message.regions) {
      this.filters = new Map(message.regions.map(({ name, filter }) => [name, decodeArray(filter, Float32Array)]));
    }
    const nSkipped = message.first - this.nextSample; // by the web server, for a page that fell behind
    if (message.after_gap || nSkipped) this.#addGap(Math.round((message.t - this.t) * this.sfreq) - nSamples);
    this.nextSample = message.first + nSamples;
    this.t = message.t;

    const isGood = this.channels.map((name) => !this.bad.has(name));
    for (let sample = 0; sample < nSamples; sample++) {
      this.#addSample(values.subarray(sample * nChannels, (sample + 1) * nChannels), isGood);
    }
    if (this.#count >= this.#segmentDue) this.#addSegment();
  }

  /** An electrode's last `n` samples in µV, in the chosen reference. Missing ones are NaN. */
  trace(channel, withoutMains, n = this.capacity) {
    const rings = withoutMains ? this.notchedRings : this.rings;
    const values = this.#newest(rings[channel], n);
    if (!this.#averageReference) return values;
    const means = this.#newest(rings.at(-1), n);
    return values.map((value, i) => value - means[i]);
  }

  /** Choose the reference, and the region whose spectrum is kept. A spectrum that this changes starts again. */
  configure(averageReference, region) {
    if (averageReference !== this.#averageReference) this.#resetSpectra();
    if (region !== this.#region) this.regionSpectrum = new Spectrum(this.sfreq);
    this.#averageReference = averageReference;
    this.#region = region;
  }

  #resetSpectra() {
    this.spectra = this.channels.map(() => new Spectrum(this.sfreq));
    this.regionSpectrum ??= new Spectrum(this.sfreq);
  }

  #newest(ring, n) {
    const first = this.#count + this.capacity - n;
    const values = new Float32Array(n);
    for (let i = 0; i < n; i++) values[i] = ring[(first + i) % this.capacity];
    return values;
  }

  #addSample(microvolts, isGood) {
    const slot = this.#count++ % this.capacity;
    const rate = 1 - Math.exp((-2 * Math.PI * HIGH_PASS_HZ) / this.sfreq);
    let sum = 0;
    let nGood = 0;
    microvolts.forEach((value, channel) => {
      const offset = Number.isFinite(this.offsets[channel]) ? this.offsets[channel] : value;
      const filtered = value - offset;
      this.offsets[channel] = offset + rate * filtered;
      this.rings[channel][slot] = filtered;
      if (!isGood[channel] || !Number.isFinite(filtered)) return;
      sum += filtered;
      nGood++;
    });
    this.rings.at(-1)[slot] = sum / nGood;
    this.rings.forEach((ring, i) => {
      this.notchedRings[i][slot] = this.notches[i].reduce((value, notch) => notch.filter(value), ring[slot]);
    });
  }

  /** Lost samples keep their place. A gap is at least one sample long, so that no line or spectrum bridges it. */
  #addGap(nLost) {
    const missing = new Float32Array(this.channels.length).fill(NaN);
    for (let i = 0; i < Math.min(Math.max(nLost || 1, 1), this.capacity); i++) this.#addSample(missing, []);
  }

  #addSegment() {
    const n = segmentLength(this.sfreq);
    this.#segmentDue = this.#count + SEGMENT_STEP_S * this.sfreq;
    this.spectra.forEach((spectrum, channel) => spectrum.add(this.trace(channel, false, n)));
    const filter = this.filters.get(this.#region);
    if (!filter?.some(Boolean)) return;
    const moment = new Float32Array(n);
    filter.forEach((weight, channel) => {
      if (weight) this.#newest(this.rings[channel], n).forEach((value, i) => (moment[i] += weight * value));
    });
    this.regionSpectrum.add(moment);
  }
}
