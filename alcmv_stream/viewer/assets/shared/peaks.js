// What the live contrast and the report of a contrast or a response share: the scale, the table and the verdict.

import { element, figures, millimetres, placeName, tableRow } from "./dom.js";
import { showPlace } from "./place.js";
import { changeScale } from "./scale.js";

const ALPHA = 0.05;
const N_NAMED_PEAKS = 3; // on the brain
const MAX_INSIGNIFICANT_OPACITY = 0.3;

export const isSignificant = (peak) => peak.p < ALPHA;

/** Falls are blue and rises orange. Short of the threshold there is only grey, so that chance is never coloured. */
export function signedScale(peak, threshold) {
  const limit = Math.max(peak, 1.3 * threshold) || 1;
  const scale = changeScale(limit);
  for (let i = 0; i < 256; i++) {
    const ofThreshold = Math.abs((2 * i) / 255 - 1) * (limit / threshold);
    if (ofThreshold < 1) scale.table.set([159, 176, 208, 255 * MAX_INSIGNIFICANT_OPACITY * ofThreshold ** 3], 4 * i);
    else scale.table[4 * i + 3] = Math.max(scale.table[4 * i + 3], 130);
  }
  scale.ticks = [-limit, limit, -threshold, threshold].map((value) => [value, figures(value, 2)]);
  return scale;
}

/** The significant peaks, as a brain draws them. */
export function significantPeaks(peaks) {
  return peaks
    .map((peak, i) => ({ ...peak, rank: i + 1, name: i < N_NAMED_PEAKS && placeName(peak) }))
    .filter(isSignificant);
}

export function peaksHeadline(peaks) {
  const [first] = peaks.filter(isSignificant);
  if (!first) return "No peak is significant";
  if (first.change_db === undefined) return `Strongest source: ${placeName(first)}`;
  return `${first.statistic < 0 ? "Less" : "More"} power: ${placeName(first)}`;
}

export function trialCountsText({ events, against, trials }) {
  const reasons = Object.entries(trials.left_out).map(([why, n]) => `${n} (${why})`);
  const used = [`${trials.events} trials of ${events}`, against && `${trials.against} of ${against}`];
  return used.filter(Boolean).join(", ") + (reasons.length ? `; left out: ${reasons.join(", ")}` : "");
}

/** One row for each peak. A significant one has a button that gives it as a region. */
export function peakRows(peaks, space) {
  return peaks.map((peak, i) => {
    const sign = peak.change_db > 0 ? "+" : "";
    const change = peak.change_db === undefined ? [] : [`${sign}${peak.change_db.toFixed(1)} dB`];
    const button = element("button", "", "As region");
    button.addEventListener("click", () => offerRegion(peak, space));
    const cells = [
      `${i + 1}`,
      peak.region === "unknown" ? "–" : placeName(peak),
      millimetres(peak.mni_mm),
      peak.statistic.toFixed(1),
      ...change,
      peak.p.toFixed(3),
    ];
    return tableRow(isSignificant(peak) ? "finding" : "background", [...cells, isSignificant(peak) ? button : ""]);
  });
}

/** The panel of a chosen place, with a button that saves its settings as a file for --config. */
function offerRegion(peak, space) {
  showPlace(peak, space);
  const panel = document.getElementById("place");
  const save = element("button", "save", "Save as region.toml");
  save.addEventListener("click", () => {
    const text = `version = 1\n\n${panel.querySelector(".toml").textContent}\n`;
    const href = `data:application/toml;charset=utf-8,${encodeURIComponent(text)}`;
    Object.assign(element("a"), { href, download: "region.toml" }).click();
  });
  panel.append(save);
}
