// The live view's headline: the strongest significant source, or the reason why there is none.

import { byId, figures, frameName, millimetres, percent, placeName, radiusText, setText } from "./dom.js";

// Chosen, not fitted
const SAME_SOURCE_MM = 30;
const MIN_RECURRENCE = 0.2; // fraction of recent updates; a rhythm that waxes and wanes keeps its name in between
const MAX_ARTIFACT_FRACTION = 0.2; // of the window
// The service calls a source significant only from 1.12 times the threshold on (inverse/tracking.py).
const SURELY_SIGNIFICANT = 1.15;

/** Whether the service withholds its word from a score that is high enough, as when the cap does not fit. */
export const isDistrusted = ({ sources: [strongest], threshold }) =>
  Boolean(strongest) && !strongest.significant && strongest.score > SURELY_SIGNIFICANT * threshold;

/** The other side of a mirrored pair, or undefined. */
export const partnerOf = (source, sources) => sources.find(({ id }) => id >= 0 && id === source.partner);

const distanceMm = (a, b) => Math.hypot(...a.mni_mm.map((mm, axis) => mm - b.mni_mm[axis]));
const noFinding = (headline, detail) => ({ kind: "none", headline, detail });

function pairName(source, partner) {
  const [first, second] = [source, partner].sort((a, b) => a.mni_mm[0] - b.mni_mm[0]).map(placeName);
  const isMirrored = first.startsWith("Left ") && second === first.replace("Left ", "Right ");
  return isMirrored ? first.replace("Left ", "Left and right ") : `${first} and ${second.replace(/^Right/, "right")}`;
}

function findingVerdict(source, partner, meta, truths) {
  const parts = [`${frameName(meta?.space ?? "mni")} ${millimetres(source.mni_mm)} mm`];
  if (source.radius_mm) parts.push(`within ${radiusText(source.radius_mm)} mm`);
  if (partner) parts.push("one rhythm in both hemispheres");
  if (truths.length) {
    const errorMm = Math.min(...truths.map((truth) => distanceMm(truth, source)));
    parts.push(`${Math.round(errorMm)} mm from the true source`);
  }
  const headline = partner ? pairName(source, partner) : placeName(source);
  return { kind: "finding", headline, detail: parts.join(" · ") };
}

/** `update` is a `sources` message, and `recent` holds those of the last seconds. */
function verdictOf(update, recent, meta, truths) {
  const strongest = update.sources[0];
  if (!strongest) return noFinding("No sources", "There is no usable signal.");
  if (!update.warm) return noFinding("Warming up", "Positions mean little until the window is full.");
  if (strongest.significant) return findingVerdict(strongest, partnerOf(strongest, update.sources), meta, truths);
  if (isDistrusted(update)) {
    return noFinding("Not to be trusted", "The strongest score is high, but its place is in doubt.");
  }

  const isSameSource = (source) => source.significant && distanceMm(source, strongest) <= SAME_SOURCE_MM;
  const warm = recent.filter((past) => past.warm);
  const recurrence = warm.filter((past) => past.sources.some(isSameSource)).length / warm.length;
  if (recurrence > MIN_RECURRENCE) {
    const detail = `Not significant now, but for ${percent(recurrence)} of the last seconds.`;
    return noFinding(placeName(strongest), detail);
  }

  const farBelow = update.threshold > 10 * strongest.score;
  const comparison = farBelow ? ", far below the threshold" : ` against a threshold of ${figures(update.threshold, 2)}`;
  const detail = `Strongest: ${placeName(strongest)}, ${figures(strongest.score, 2)}${comparison}.`;
  const inWindow = recent.filter((past) => update.t - past.t < (meta?.settings.window ?? 2));
  const nArtifacts = inWindow.filter((past) => past.artifact).length;
  if (nArtifacts > MAX_ARTIFACT_FRACTION * inWindow.length) return noFinding("Too few clean samples", detail);
  return noFinding(meta?.settings.baseline ? "As in the baseline" : "Nothing stands out", detail);
}

export function showVerdict(update, recent, meta, truths) {
  const { kind, headline, detail } = update ? verdictOf(update, recent, meta, truths) : noFinding("", "");
  byId("verdict").className = kind;
  setText(byId("verdict"), headline);
  setText(byId("verdict-detail"), detail);
  byId("truth-key").hidden = !truths.length;
}
