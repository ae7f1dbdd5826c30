// Power spectra by Welch's method, and their plot.

import { FAINT, FONT, freshContext } from "./dom.js";

const N_PERIODOGRAMS = 12; // that are averaged
const MAX_HZ = 70; // both mains frequencies are in view
const MAX_DECADES = 7;
const PLOT_MARGINS = { left: 38, right: 8, top: 6, bottom: 18 }; // pixels

/** The samples in a segment: the first power of two that lasts 1.5 s or more. */
export const segmentLength = (sfreq) => 2 ** Math.ceil(Math.log2(1.5 * sfreq));

/** The radix-2 fast Fourier transform, in place. */
function fft(real, imaginary) {
  const n = real.length;
  for (let i = 1, reversed = 0; i < n; i++) {
    let bit = n >> 1;
    for (; reversed & bit; bit >>= 1) reversed ^= bit;
    reversed ^= bit;
    if (i >= reversed) continue;
    [real[i], real[reversed]] = [real[reversed], real[i]];
    [imaginary[i], imaginary[reversed]] = [imaginary[reversed], imaginary[i]];
  }
  for (let half = 1; half < n; half *= 2) {
    for (let k = 0; k < half; k++) {
      const cos = Math.cos((Math.PI * k) / half);
      const sin = -Math.sin((Math.PI * k) / half);
      for (let even = k; even < n; even += 2 * half) {
        const odd = even + half;
        const turnedReal = cos * real[odd] - sin * imaginary[odd];
        const turnedImaginary = sin * real[odd] + cos * imaginary[odd];
        real[odd] = real[even] - turnedReal;
        imaginary[odd] = imaginary[even] - turnedImaginary;
        real[even] += turnedReal;
        imaginary[even] += turnedImaginary;
      }
    }
  }
}

/** The mean of a signal's latest Hann-windowed periodograms, as a one-sided density in its unit² per Hz. */
export class Spectrum {
  /** One value every `binHz`, from 0 up to `MAX_HZ` or to half the rate. Null until there is a segment. */
  density = null;
  #periodograms = [];

  constructor(sfreq) {
    this.sfreq = sfreq;
    this.binHz = sfreq / segmentLength(sfreq);
  }

  /** Add `segmentLength` samples. A segment with a missing value is skipped. */
  add(segment) {
    const n = segment.length;
    const mean = segment.reduce((sum, value) => sum + value, 0) / n;
    if (!Number.isFinite(mean)) return;
    const real = Float64Array.from(segment, (value, i) => (value - mean) * Math.sin((Math.PI * i) / n) ** 2);
    const imaginary = new Float64Array(n);
    fft(real, imaginary);
    const scale = 2 / (this.sfreq * n * (3 / 8)); // 3/8 is the window's mean square
    const nBins = Math.min(Math.floor(MAX_HZ / this.binHz) + 1, n / 2);
    const periodogram = real.slice(0, nBins).map((value, bin) => scale * (value ** 2 + imaginary[bin] ** 2));
    const kept = [...this.#periodograms, periodogram].slice(-N_PERIODOGRAMS);
    this.#periodograms = kept;
    this.density = periodogram.map((_, bin) => kept.reduce((sum, each) => sum + each[bin], 0) / kept.length);
  }
}

/** The powers of ten between which the lines lie, but for those that are marked `outlier`. */
function decadeRange(lines) {
  let low = Infinity;
  let high = 0;
  for (const { spectrum } of lines.filter((line) => !line.outlier)) {
    for (const value of spectrum.density.subarray(1)) {
      low = Math.min(low, value);
      high = Math.max(high, value);
    }
  }
  const top = high > 0 ? Math.ceil(Math.log10(high)) : 2;
  const bottom = high > 0 ? Math.floor(Math.log10(low)) : -2;
  return [Math.min(Math.max(bottom, top - MAX_DECADES), top - 2), top];
}

/** `lines` are {spectrum, colour, width, outlier}, the last on top. The service's `band` is shaded. */
export function drawSpectra(canvas, lines, band) {
  const { context, width, height } = freshContext(canvas);
  const ready = lines.filter((line) => line.spectrum.density);
  if (!ready.length) return;
  const { left, right, top, bottom } = PLOT_MARGINS;
  const plotWidth = width - left - right;
  const plotHeight = height - top - bottom;
  const { binHz, density } = ready[0].spectrum;
  const maxHz = binHz * (density.length - 1);
  const [low, high] = decadeRange(ready);
  const hzToX = (hz) => left + (plotWidth * Math.min(hz, maxHz)) / maxHz;
  const decadeToY = (decade) => top + plotHeight * Math.min(Math.max((high - decade) / (high - low), 0), 1);

  context.fillStyle = "rgba(86, 180, 233, 0.09)";
  context.fillRect(hzToX(band[0]), top, hzToX(band[1]) - hzToX(band[0]), plotHeight);
  context.font = `11px ${FONT}`;
  const gridLine = (box, text, x, y) => {
    context.fillStyle = "rgba(255, 255, 255, 0.08)";
    context.fillRect(...box);
    context.fillStyle = FAINT;
    context.fillText(text, x, y);
  };
  context.textAlign = "center";
  for (let hz = 0; hz <= maxHz - 3; hz += 10) {
    gridLine([hzToX(hz), top, 1, plotHeight], hz ? `${hz}` : "0 Hz", hzToX(hz), height - 7);
  }
  context.textAlign = "right";
  for (let decade = high; decade >= low; decade -= Math.ceil((16 * (high - low)) / Math.max(plotHeight, 16))) {
    const text = Math.abs(decade) > 3 ? `1e${decade}` : `${Number(`1e${decade}`)}`;
    gridLine([left, decadeToY(decade), plotWidth, 1], text, left - 4, decadeToY(decade));
  }
  for (const { spectrum, colour, width: lineWidth = 1 } of ready) {
    context.beginPath();
    spectrum.density.forEach((value, bin) => bin && context.lineTo(hzToX(bin * binHz), decadeToY(Math.log10(value))));
    context.strokeStyle = colour;
    context.lineWidth = lineWidth;
    context.stroke();
  }
}
