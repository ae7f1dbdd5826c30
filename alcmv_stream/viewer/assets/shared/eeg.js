// Raw traces and spectra, for any page whose role may read the topic `eeg`. Its styles are in eeg.css.

import { Client } from "./client.js";
import { FAINT, FONT, INK, element, figures, freshContext, setText } from "./dom.js";
import { EegBuffer, TRACE_SECONDS } from "./eeg-buffer.js";
import { readableName } from "./names.js";
import { drawSpectra } from "./spectrum.js";

const EEG_FRAME_MS = 100;
const EEG_TIMEOUT_S = 2;
const SCALES_UV = [20, 50, 100, 200, 500, 2000]; // between two traces
const DEFAULT_SCALE_UV = 100;
const MAX_TRACES = 32; // more electrodes are shown in groups
const MAX_EXCURSION = 1.5; // in lanes; a trace is cut off there, so that a loose electrode hides no others
const NAME_WIDTH = 48; // pixels
const TIME_AXIS_HEIGHT = 16;
const TRACE_COLOURS = { good: "#8fa3c4", bad: "#ff8a4c", chosen: "#fcc13d", region: "#2fc79b" };

/** Replace a menu's options, pairs of a value and a text, if they differ. It keeps its choice where it can. */
function setOptions(select, options) {
  const key = JSON.stringify(options);
  if (select.dataset.options === key) return;
  const chosen = select.value;
  select.dataset.options = key;
  select.replaceChildren(...options.map(([value, text]) => new Option(text, value)));
  if (options.some(([value]) => `${value}` === chosen)) select.value = chosen;
}

function menu(label, options = []) {
  const select = element("select");
  select.setAttribute("aria-label", label);
  setOptions(select, options);
  return select;
}

export class EegView {
  #client = null;
  #buffer = null;
  #chosenName = null;
  #wantedRegion = null;

  /** Fills `node`. Raw EEG is asked for only while that is displayed, in a tab that is visible. */
  constructor(node) {
    this.node = node;
    this.group = menu("Electrodes");
    this.reference = menu("Reference", [
      ["amplifier", "Amplifier's reference"],
      ["average", "Average reference"],
    ]);
    this.mains = menu("Mains in the traces", [
      ["removed", "Mains removed"],
      ["shown", "Mains shown"],
    ]);
    this.scale = menu(
      "Scale",
      SCALES_UV.map((microvolts) => [microvolts, `${microvolts} µV apart`]),
    );
    this.scale.value = DEFAULT_SCALE_UV;
    this.electrode = menu("Electrode");
    this.region = menu("Region");
    this.level = element("span");
    this.notice = element("p", "eeg-notice");
    this.traces = element("canvas", "eeg-traces");
    this.spectrum = element("canvas", "eeg-spectrum");
    this.regionSpectrum = element("canvas", "eeg-region-spectrum");
    const part = (canvas, title, ...controls) =>
      element("div", "eeg-part", element("div", "line", element("h2", "", title), ...controls), canvas);
    this.regionPart = part(this.regionSpectrum, "Region", this.region, element("span", "", "(nA·m)²/Hz"));
    const spectra = element("div", "eeg-spectra", part(this.spectrum, "Spectrum", this.electrode, this.level));
    spectra.append(this.regionPart);
    const traces = part(this.traces, "Raw EEG", this.reference, this.mains, this.scale, this.group);
    node.classList.add("eeg");
    node.replaceChildren(element("div", "eeg-parts", traces, spectra), this.notice);

    this.electrode.addEventListener("change", () => this.choose(this.electrode.value));
    this.traces.addEventListener("click", ({ offsetY }) => {
      const channel = this.shown?.[Math.floor(offsetY / this.laneHeight)];
      if (channel !== undefined) this.choose(this.#buffer?.channels[channel]);
    });
    document.addEventListener("pointerdown", ({ target }) => {
      const name = target.closest?.(".electrode")?.dataset.name;
      if (name !== undefined) this.choose(name);
    });
    addEventListener("hashchange", () => this.#disconnect()); // the secret is in the hash
    document.addEventListener("visibilitychange", () => this.#refresh());
    setInterval(() => this.#refresh(), EEG_FRAME_MS);
  }

  /** Show this electrode's spectrum over the others'. */
  choose(name) {
    this.#chosenName = name;
    const channel = this.#buffer?.channels.indexOf(name) ?? -1;
    if (channel >= 0) this.group.value = Math.floor(channel / this.#groupSize);
  }

  /** Show this region's spectrum, as soon as the service follows it. */
  chooseRegion(name) {
    this.#wantedRegion = name;
  }

  get #groupSize() {
    const nChannels = this.#buffer.channels.length;
    return Math.ceil(nChannels / Math.ceil(nChannels / MAX_TRACES));
  }

  #disconnect() {
    this.#client?.close();
    this.#client = null;
    this.#buffer = null;
  }

  #receive(message) {
    if (message.topic !== "eeg") return;
    const isNew = !this.#buffer?.fits(message);
    if (isNew) this.#buffer = new EegBuffer(message);
    this.#buffer.configure(this.reference.value === "average", this.region.value);
    this.#buffer.add(message);
    this.#updateMenus();
    if (isNew) this.choose(this.#chosenName);
  }

  #updateMenus() {
    const { channels, filters } = this.#buffer;
    const size = this.#groupSize;
    const groups = Array.from({ length: Math.ceil(channels.length / size) }, (_, group) => [
      group,
      `Electrodes ${group * size + 1} to ${Math.min((group + 1) * size, channels.length)}`,
    ]);
    const electrodes = channels.map((name) => [name, name]);
    const regions = [...filters.keys()].map((name) => [name, readableName(name)]);
    setOptions(this.group, groups);
    setOptions(this.electrode, electrodes);
    setOptions(this.region, regions);
    if (!filters.has(this.#wantedRegion)) return;
    this.region.value = this.#wantedRegion;
    this.#wantedRegion = null;
  }

  #refresh() {
    const isDisplayed = this.node.checkVisibility?.() ?? this.node.offsetParent !== null;
    if (document.hidden || !isDisplayed) return this.#disconnect();
    this.#client ??= new Client({ topics: ["eeg"], onMessage: (message) => this.#receive(message) });
    const isFresh = Boolean(this.#buffer && this.#client.latest("eeg", EEG_TIMEOUT_S));
    const isRefused = this.#client.connected && !this.#client.role;
    const notice = isRefused
      ? "Raw EEG goes only to the page that the service opened. Use the whole address that it printed."
      : "No EEG is arriving.";
    setText(this.notice, isFresh ? "" : notice);
    this.node.dataset.state = isFresh ? "live" : "absent";
    this.group.hidden = this.group.length < 2;
    this.regionPart.hidden = !this.#buffer?.filters.size;
    if (!isFresh) return;
    const chosen = Math.max(this.#buffer.channels.indexOf(this.#chosenName), 0);
    this.#drawTraces(chosen);
    this.#drawSpectra(chosen);
  }

  #drawTraces(chosen) {
    const { context, width, height } = freshContext(this.traces);
    const { channels, bad } = this.#buffer;
    const first = this.group.value * this.#groupSize;
    this.shown = [...channels.keys()].slice(first, first + this.#groupSize);
    this.laneHeight = (height - TIME_AXIS_HEIGHT) / this.shown.length;
    drawSecondsAxis(context, width, height);
    context.font = `600 ${Math.min(12, Math.max(this.laneHeight - 1, 8))}px ${FONT}`;
    context.textAlign = "left";
    this.shown.forEach((channel, lane) => {
      const middle = (lane + 0.5) * this.laneHeight;
      const kind = bad.has(channels[channel]) ? "bad" : channel === chosen ? "chosen" : "good";
      context.fillStyle = "rgba(255, 255, 255, 0.07)";
      if (channel === chosen) context.fillRect(0, lane * this.laneHeight, width, this.laneHeight);
      context.fillStyle = kind === "good" ? INK : TRACE_COLOURS[kind];
      context.fillText(channels[channel], 2, middle, NAME_WIDTH - 6);
      const toY = (microvolts) =>
        middle - this.laneHeight * Math.min(Math.max(microvolts / this.scale.value, -MAX_EXCURSION), MAX_EXCURSION);
      context.strokeStyle = TRACE_COLOURS[kind];
      strokeTrace(context, this.#buffer.trace(channel, this.mains.value === "removed"), width, toY);
    });
  }

  #drawSpectra(chosen) {
    const { channels, spectra, regionSpectrum, bad, band } = this.#buffer;
    const name = channels[chosen];
    const { density, binHz } = spectra[chosen];
    const rms = density && Math.sqrt(binHz * density.subarray(1).reduce((sum, value) => sum + value, 0));
    if (this.electrode.value !== name) this.electrode.value = name;
    const facts = ["µV²/Hz", density && `${figures(rms, 2)} µV RMS`, bad.get(name)];
    setText(this.level, facts.filter(Boolean).join(" · "));
    const others = this.shown.map((channel) => {
      const outlier = bad.has(channels[channel]);
      const colour = outlier ? "rgba(255, 138, 76, 0.5)" : "rgba(143, 163, 196, 0.3)";
      return { spectrum: spectra[channel], colour, outlier };
    });
    const colour = bad.has(name) ? TRACE_COLOURS.bad : TRACE_COLOURS.chosen;
    drawSpectra(this.spectrum, [...others, { spectrum: spectra[chosen], colour, width: 2 }], band);
    drawSpectra(this.regionSpectrum, [{ spectrum: regionSpectrum, colour: TRACE_COLOURS.region, width: 2 }], band);
  }
}

function drawSecondsAxis(context, width, height) {
  context.font = `11px ${FONT}`;
  for (let second = 0; second <= TRACE_SECONDS; second++) {
    const x = width - 1 - ((width - 1 - NAME_WIDTH) * second) / TRACE_SECONDS;
    context.fillStyle = "rgba(255, 255, 255, 0.07)";
    context.fillRect(x, 0, 1, height - TIME_AXIS_HEIGHT);
    context.fillStyle = FAINT;
    context.textAlign = second ? "center" : "right";
    context.fillText(`${-second} s`, x, height - 6);
  }
}

/** Of the samples on one column of pixels, only the lowest and the highest are drawn. NaN breaks the line. */
function strokeTrace(context, values, width, toY) {
  const perPixel = values.length / (width - NAME_WIDTH);
  const step = perPixel < 2 ? 1 : Math.floor(perPixel);
  let isBroken = true;
  context.beginPath();
  for (let start = 0; start < values.length; start += step) {
    const column = values.subarray(start, start + step);
    const x = NAME_WIDTH + start / perPixel;
    const low = Math.min(...column);
    const high = Math.max(...column);
    const [from, to] = column[0] < column.at(-1) ? [low, high] : [high, low];
    if (isBroken) context.moveTo(x, toY(from));
    else context.lineTo(x, toY(from));
    if (step > 1) context.lineTo(x, toY(to));
    isBroken = Number.isNaN(low);
  }
  context.lineWidth = 1;
  context.lineJoin = "bevel";
  context.stroke();
}
