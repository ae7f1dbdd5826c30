// What the live contrast and the report of a contrast or a response share: the scale, the table and the verdict.

import { element, figures, frameName, millimetres, placeName, radiusText, tableRow } from "./dom.js";
import { showPlace } from "./place.js";
import { changeScale, scoreScale } from "./scale.js";

const ALPHA = 0.05;
const N_NAMED_PEAKS = 3; // on the brain
const MAX_INSIGNIFICANT_OPACITY = 0.3;
const NAMED_WITHIN_MM = 40; // a wider radius reaches into other lobes, so a name would mislead

/** A `p` of null means that there was no test. */
export const isSignificant = (peak) => peak.p !== null && peak.p < ALPHA;

/**
 * Falls are blue and rises orange. Nothing shows below `shownFrom`, and short of the `threshold` of significance there
 * is only grey, so that chance is never coloured.
 */
export function signedScale(peak, threshold, shownFrom = 0) {
  const limit = Math.max(peak, 1.3 * threshold) || 1;
  const scale = changeScale(limit);
  scale.ticks = [-limit, limit, -threshold, threshold].map((value) => [value, figures(value, 2)]);
  return withThresholds(scale, threshold, shownFrom);
}

/** The same for a response, whose statistic has no sign. */
export function responseScale(peak, threshold, shownFrom) {
  const scale = scoreScale(Math.max(peak, 1.3 * threshold), Number.MIN_VALUE);
  scale.ticks = [scale.high, threshold, 0].map((value) => [value, value ? figures(value, 2) : "0"]);
  return withThresholds(scale, threshold, shownFrom);
}

function withThresholds(scale, threshold, shownFrom) {
  for (let i = 0; i < 256; i++) {
    const size = Math.abs(scale.low + ((scale.high - scale.low) * i) / 255);
    const grey = [159, 176, 208, 255 * MAX_INSIGNIFICANT_OPACITY * (size / threshold) ** 3];
    if (size <= shownFrom) scale.table[4 * i + 3] = 0;
    else if (size < threshold) scale.table.set(grey, 4 * i);
    else scale.table[4 * i + 3] = Math.max(scale.table[4 * i + 3], 130);
  }
  return scale;
}

/** The significant peaks, or those that `isMarked` chooses, as a brain draws them. */
export function significantPeaks(peaks, isMarked = isSignificant) {
  return peaks
    .map((peak, i) => ({ ...peak, rank: i + 1, name: i < N_NAMED_PEAKS && placeName(peak) }))
    .filter(isMarked);
}

/** The first finding. Its place never stands without its radius. */
export function peaksHeadline(peaks) {
  const first = peaks.find((peak) => isSignificant(peak) || peak.p === null);
  if (!first) return "No peak is significant";
  const radius = `${radiusText(first.radius_mm)} mm`;
  const place =
    first.radius_mm > NAMED_WITHIN_MM
      ? `its place is uncertain, up to ${radius} from ${placeName(first)}`
      : `${placeName(first)}${first.radius_mm ? `, within ${radius}` : ""}`;
  if (first.change_db !== undefined) return `${first.statistic < 0 ? "Less" : "More"} power: ${place}`;
  return `${first.p === null ? "Best fit, not tested against noise" : "Strongest source"}: ${place}`;
}

export function trialCountsText({ events, against, trials }) {
  const reasons = Object.entries(trials.left_out).map(([why, n]) => `${n} (${why})`);
  const used = [`${trials.events} trials of ${events}`, against && `${trials.against} of ${against}`];
  return used.filter(Boolean).join(", ") + (reasons.length ? `; left out: ${reasons.join(", ")}` : "");
}

/** The header cells over `peakRows`. */
export function peakTitles(space, isContrast) {
  const titles = ["", "Region", `${frameName(space)} mm`, "Within mm", "Statistic", ...(isContrast ? ["Change"] : [])];
  return [...titles, "p", ""].map((title) => element("th", "", title));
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
      isSignificant(peak) || peak.p === null ? radiusText(peak.radius_mm) : "–",
      peak.statistic.toFixed(1),
      ...change,
      peak.p?.toFixed(3) ?? "none",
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
