// The live contrast: a card that appears with the first trial, and is drawn again after each.

import { Brain } from "./brain.js";
import { decodeArray, element } from "./dom.js";
import { peakRows, peakTitles, peaksHeadline, signedScale, significantPeaks, trialCountsText } from "./peaks.js";
import { showPlace } from "./place.js";
import { drawColourBar } from "./scale.js";

export class ContrastCard {
  /** `node` is an empty element, which stays hidden until there is a contrast. */
  constructor(node) {
    this.node = node;
    this.verdict = element("h2");
    this.trials = element("span");
    this.picture = element("div", "brain");
    this.bar = element("canvas", "colour-bar");
    this.titles = element("tr");
    this.rows = element("tbody");
    const table = element("table", "sources", element("thead", "", this.titles), this.rows);
    const legend = element("div", "legend", element("span", "", "Less power · more power"), this.bar);
    const parts = element("div", "parts", this.picture, element("div", "peaks", table, legend));
    node.replaceChildren(element("div", "line", this.verdict, this.trials), parts);
  }

  /** Take the grid that maps are on. It may be null. */
  useGrid(anatomy, pictures, grid) {
    this.brain = grid && new Brain(this.picture, anatomy, pictures, grid, showPlace);
    this.shown = null;
  }

  /** Cheap unless the message, the grid or the card's size has changed. */
  draw(message) {
    if (this.node.hidden !== !message) this.node.hidden = !message;
    if (!message) return;
    const size = `${innerWidth} ${innerHeight} ${this.picture.clientHeight}`;
    if (message === this.shown && size === this.size) return;
    if (message !== this.shown) this.#showText(message);
    this.shown = message;
    this.size = size;
    const values = Float32Array.from(decodeArray(message.levels, Int8Array), (level) => (level * message.max) / 127);
    const ready = message.peaks.length && values.length === this.brain?.grid.count;
    // Until something is significant, grey shows the map taking shape.
    const shownFrom = message.max > message.threshold ? message.display_threshold : 0;
    const scale = ready ? signedScale(message.max, message.threshold, shownFrom) : undefined;
    this.brain?.draw(ready ? { values, scale, peaks: significantPeaks(message.peaks) } : {});
    drawColourBar(this.bar, scale);
  }

  #showText(message) {
    const { peaks, space } = message;
    this.verdict.textContent = `Contrast · ${peaks.length ? peaksHeadline(peaks) : "Collecting trials"}`;
    this.trials.textContent = trialCountsText(message);
    this.titles.replaceChildren(...peakTitles(space, true));
    this.rows.replaceChildren(...peakRows(peaks, space));
  }
}
