// The cards of a recording's report that come from its regions: their envelopes, their coupling, and the triggers.

import { FAINT, FONT, INK, byId, decodeArray, element, figures, freshContext, maxAbs, tableRow } from "./dom.js";
import { LANE_COLOURS, drawLanes } from "./lanes.js";
import { readableName } from "./names.js";

const MAX_REGION_LANES = 8; // of more, those with the highest scores are drawn; amplitude would favour deep ones
const MAX_LISTED_PAIRS = 8;
const PHASE_BINS = 24;
const HIT_COLOUR = LANE_COLOURS[1];
const RULE_COLOUR = "#39445b";

const toRadians = (degrees) => (degrees * Math.PI) / 180;
const wrapDegrees = (degrees) => ((((degrees + 180) % 360) + 360) % 360) - 180;
const signedDegrees = (degrees) => `${Math.round(degrees) > 0 ? "+" : ""}${Math.round(degrees)}°`;

// Each setUp function builds its card, and gives the function that draws it.

export function setUpRegions({ regions, region_bin: bin, duration, markers }) {
  byId("regions").hidden = !regions.length;
  const many = regions.length > MAX_REGION_LANES;
  const listed = many ? [...regions].sort((a, b) => b.score - a.score) : regions;
  if (many) byId("regions-note").append(`; the ${MAX_REGION_LANES} of ${regions.length} regions with the highest scores`);
  byId("region-means").open = !many;
  byId("region-rows").append(
    ...listed.map(({ name, envelope_nam, power }) =>
      tableRow("", [readableName(name), figures(envelope_nam), figures(power)]),
    ),
  );
  const lanes = listed.slice(0, MAX_REGION_LANES).map(({ name, envelopes }, i) => {
    const values = decodeArray(envelopes, Float32Array);
    const top = maxAbs(values) || 1;
    const segments = [{ t: (values.length - 0.5) * bin, step: bin, values }];
    const lines = [{ colour: LANE_COLOURS[i % LANE_COLOURS.length], segments }];
    return { title: readableName(name), detail: `0 to ${figures(top)} nA·m`, range: [0, top], lines };
  });
  byId("envelopes").style.height = `${34 + 52 * lanes.length}px`;
  return () => drawLanes(byId("envelopes"), { lanes, from: 0, to: duration, markers, gutter: 210 });
}

/** `newBrain(container)` makes the brain that the strongest pairs are drawn on. */
export function setUpConnectivity({ regions, coupling }, newBrain) {
  byId("connectivity").hidden = !coupling.length;
  if (!coupling.length) return () => {};
  const pairs = regions
    .flatMap((first, i) => regions.slice(i + 1).map((second) => [first, second]))
    .map((ends, index) => ({ ends, coupling: coupling[index] }))
    .sort((a, b) => b.coupling - a.coupling)
    .slice(0, MAX_LISTED_PAIRS);
  if (pairs.length < coupling.length)
    byId("connectivity-note").append(`; the ${pairs.length} strongest of ${coupling.length} pairs`);
  byId("pair-rows").append(
    ...pairs.map(({ ends, coupling: value }) =>
      tableRow("", [...ends.map(({ name }) => readableName(name)), value.toFixed(2)]),
    ),
  );
  const brain = newBrain(byId("pair-brain"));
  const links = pairs.map(({ ends, coupling: strength }) => ({ ends: ends.map((end) => end.mni_mm), strength }));
  return () => brain.draw({ links });
}

export function setUpTriggers({ triggers, meta, duration }) {
  byId("triggers").hidden = !triggers;
  if (!triggers) return () => {};
  const target = meta.settings.trigger.phase;
  const { predicted, recorded, reproduced } = triggers;
  byId("trigger-set").hidden = !recorded.count;
  byId("trigger-target").textContent = `${readableName(triggers.region)} at ${target}°`;
  byId("trigger-match").textContent = recorded.count
    ? `The recording holds ${recorded.count} triggers that were sent live, and this analysis gives ${reproduced} of them again.`
    : "";
  return () => {
    const hits = byId("trigger-set").selectedIndex ? recorded : predicted;
    byId("trigger-verdict").textContent = describeHits(hits, target, duration);
    byId("trigger-plots").hidden = !hits.phases_deg.length;
    if (!hits.phases_deg.length) return;
    drawPhaseHistogram(byId("phase-histogram"), hits, target);
    drawLockedAverage(byId("locked-average"), hits, triggers.lags);
  };
}

function describeHits({ count, phases_deg: phases, mean_deg: mean, sd_deg: sd }, target, duration) {
  if (!count) return "No trigger fired: the region had no rhythm whose phase was certain enough.";
  const fired = `${count} ${count === 1 ? "trigger" : "triggers"}, ${figures((60 * count) / duration, 2)} a minute.`;
  const unjudged = count > phases.length ? ` Too near a gap or an end to judge: ${count - phases.length}.` : "";
  if (!phases.length) return fired + unjudged;
  const bias = signedDegrees(wrapDegrees(mean - target));
  return `${fired} Bias ${bias} from the target, circular SD ${Math.round(sd)}°.${unjudged}`;
}

/** Phase runs anticlockwise from 0 at the right. A wedge's area, not its length, shows its count. */
function drawPhaseHistogram(canvas, { phases_deg: phases, mean_deg: mean }, target) {
  const { context, width, height } = freshContext(canvas);
  const radius = Math.max(Math.min(width / 2 - 80, height / 2 - 22), 1);
  const point = (degrees, r) => [r * Math.cos(toRadians(degrees)), -r * Math.sin(toRadians(degrees))];
  const ray = (degrees, r, colour, dash = []) => {
    context.strokeStyle = colour;
    context.setLineDash(dash);
    context.beginPath();
    context.moveTo(0, 0);
    context.lineTo(...point(degrees, r));
    context.stroke();
  };
  const binWidth = 360 / PHASE_BINS;
  const counts = new Array(PHASE_BINS).fill(0);
  for (const phase of phases) counts[Math.round((phase + 360) / binWidth) % PHASE_BINS]++;
  const most = Math.max(...counts);

  context.save();
  context.translate(width / 2, height / 2);
  context.strokeStyle = RULE_COLOUR;
  for (const r of [radius / 2, radius]) {
    context.beginPath();
    context.arc(0, 0, r, 0, 2 * Math.PI);
    context.stroke();
  }
  context.fillStyle = FAINT;
  for (const [degrees, label, align] of [
    [0, "0° peak", "left"],
    [90, "90° falling", "center"],
    [180, "180° trough", "right"],
    [270, "−90° rising", "center"],
  ]) {
    ray(degrees, radius, RULE_COLOUR);
    context.textAlign = align;
    context.fillText(label, ...point(degrees, radius + (align === "center" ? 12 : 4)));
  }
  context.textAlign = "left";
  context.fillText(`n = ${most}`, ...point(45, radius + 8));
  context.fillStyle = HIT_COLOUR;
  context.strokeStyle = "#111621";
  counts.forEach((count, bin) => {
    const [from, to] = [bin + 0.5, bin - 0.5].map((edge) => -toRadians(edge * binWidth));
    context.beginPath();
    context.moveTo(0, 0);
    context.arc(0, 0, radius * Math.sqrt(count / most), from, to);
    context.fill();
    context.stroke();
  });
  context.lineWidth = 2;
  ray(mean, radius, LANE_COLOURS[0]);
  ray(target, radius, INK, [4, 3]);
  context.restore();
}

function drawLockedAverage(canvas, { average_nam: average, sd_nam: sd }, lags) {
  const { context, width, height } = freshContext(canvas);
  const [left, bottom] = [44, height - 22];
  const limit = Math.max(...average.map((value, i) => Math.abs(value) + sd[i])) || 1;
  const x = (lag) => left + ((lag - lags[0]) / (lags.at(-1) - lags[0])) * (width - left);
  const y = (value) => bottom / 2 - (value / limit) * (bottom / 2 - 8);

  context.save();
  context.font = `11px ${FONT}`;
  context.textAlign = "center";
  const tickMs = [10, 20, 50, 100, 200, 500].find((ms) => x(ms / 1000) - x(0) > 60) ?? 1000;
  for (let ms = Math.ceil((950 * lags[0]) / tickMs) * tickMs; ms < 950 * lags.at(-1); ms += tickMs) {
    context.fillStyle = ms ? RULE_COLOUR : INK;
    context.fillRect(x(ms / 1000), 0, 1, bottom);
    context.fillStyle = FAINT;
    context.fillText(ms ? `${ms} ms` : "trigger", x(ms / 1000), height - 9);
  }
  context.textAlign = "right";
  for (const value of [-limit, 0, limit]) context.fillText(value ? figures(value, 2) : "0", left - 6, y(value));
  context.fillStyle = RULE_COLOUR;
  context.fillRect(left, y(0), width - left, 1);

  context.beginPath();
  lags.forEach((lag, i) => context.lineTo(x(lag), y(average[i] + sd[i])));
  for (let i = lags.length - 1; i >= 0; i--) context.lineTo(x(lags[i]), y(average[i] - sd[i]));
  context.fillStyle = `${HIT_COLOUR}33`;
  context.fill();
  context.beginPath();
  lags.forEach((lag, i) => context.lineTo(x(lag), y(average[i])));
  context.strokeStyle = HIT_COLOUR;
  context.lineWidth = 2;
  context.stroke();
  context.restore();
}
