// The report of a recording, drawn from the data inside its file.

import { Brain, loadPictures, readGrid } from "./brain.js";
import {
  byId,
  decodeArray,
  element,
  figures,
  frameName,
  maxAbs,
  millimetres,
  percent,
  placeName,
  radiusText,
  roundUp,
  tableRow,
} from "./dom.js";
import { drawElectrodes } from "./electrodes.js";
import { LANE_COLOURS, drawLanes, momentLane } from "./lanes.js";
import { showPlace } from "./place.js";
import { setUpConnectivity, setUpRegions, setUpTriggers } from "./report-signals.js";
import { changeScale, drawColourBar, meanScale } from "./scale.js";
import { formatSettings } from "./settings.js";

const MIN_SIGNIFICANT_FRACTION = 0.1; // of the updates: a place above the threshold less often is not marked as a finding

const data = JSON.parse(byId("data").textContent);
const grid = readGrid(data.grid);
const pictures = await loadPictures(data.anatomy);
const mean = decodeArray(data.mean, Float32Array);
const sources = data.sources.map((source, i) => ({ ...source, ...grid.place(source.voxel), id: i, rank: i + 1 }));
const findings = sources.filter((source) => source.significant >= MIN_SIGNIFICANT_FRACTION);

const newBrain = (container) => new Brain(container, data.anatomy, pictures, grid, showPlace);

function showText() {
  const { meta } = data;
  document.title = `${data.name} · alcmv-stream report`;
  byId("name").textContent = data.name;
  byId("about").textContent = [
    `${figures(data.duration)} s`,
    `${data.electrodes.length} electrodes`,
    meta.method,
    `${meta.settings.band.join("–")} Hz`,
    meta.settings.forward ? "own head model" : "template head",
    ...(data.since ? [`maps and sources from ${figures(data.since)} s on, after the baseline`] : []),
    `artifacts in ${percent(data.artifacts)} of updates`,
  ].join(" · ");
  byId("warnings").textContent = data.warnings.join("\n");
  const reference = meta.settings.baseline ? "the baseline" : "the background";
  byId("verdict").textContent = findings.length
    ? `Something stands out from ${reference} in ${percent(data.findings)} of updates`
    : `No place is above ${reference} in ${percent(MIN_SIGNIFICANT_FRACTION)} of updates or more, so the map is teal and may be chance`;
  for (const key of document.querySelectorAll(".key")) key.hidden = !findings.length;
  byId("frame").textContent = `${frameName(grid.space)} mm`;
  for (const source of sources) {
    const fractions = [percent(source.significant), percent(source.strongest)];
    const cells = [
      `${source.rank}`,
      (source.region === "unknown" ? "–" : placeName(source)) +
        (source.partner < 0 ? "" : `, paired with ${source.partner + 1}`),
      millimetres(source.mni_mm),
      figures(source.score),
      radiusText(source.radius_mm),
      ...fractions,
    ];
    byId("sources").append(
      tableRow(findings.includes(source) ? "finding" : "background", [...cells, figures(source.rms_nam)]),
    );
  }
  for (const [title, rows] of formatSettings({ ...meta.settings, cy: meta.cy, voxels: meta.n_voxels })) {
    const items = rows.map(([name, text]) =>
      element("div", text.length > 30 ? "long" : "", element("dt", "", name), element("dd", "", text)),
    );
    byId("settings").append(...(title ? [element("h3", "", title)] : []), element("dl", "", ...items));
  }
  byId("made-by").textContent = `Made by alcmv-stream ${data.program}. A research tool, not a medical device.`;
}

function showQuality() {
  drawElectrodes(data.electrodes, grid);
  const half = Math.ceil(data.electrodes.length / 2);
  for (const part of [data.electrodes.slice(0, half), data.electrodes.slice(half)]) {
    const titles = ["Electrode", "Good", "RMS, µV", "Mains, µV"].map((title) => element("th", "", title));
    const rows = part.map(({ name, state, good, rms_uv, mains_uv }) =>
      tableRow(state === "good" ? "" : "bad", [name, percent(good), rms_uv.toFixed(1), mains_uv.toFixed(1)]),
    );
    byId("channels").append(element("table", "", element("tr", "", ...titles), element("tbody", "", ...rows)));
  }
  byId("cap-count").append(
    ` · median muscle activity ${figures(data.muscle_uv, 2)} µV, eyes ${figures(data.eyes_uv, 2)} µV`,
  );
  const unused = Object.entries(data.left_out);
  const reasons = [...new Set(unused.map(([, reason]) => reason))];
  const labels = (reason) => unused.filter(([, own]) => own === reason).map(([label]) => label);
  byId("left-out").textContent = reasons
    .map((reason) => `Left out (${reason}): ${labels(reason).join(", ")}`)
    .join("\n");
}

// Each setUp function builds its card, and gives the function that draws it.

function setUpMeanMap() {
  const brain = newBrain(byId("brain"));
  const scale = meanScale([mean], findings.length > 0);
  const peaks = findings.map((source) => ({ ...source, name: source.rank <= 3 && placeName(source) }));
  return () => {
    brain.draw({ values: mean, scale, peaks });
    drawColourBar(byId("colour-bar"), scale);
  };
}

function setUpTimeCourses() {
  const courses = sources.map((source) =>
    [source.moments, source.scores].map((text) => decodeArray(text, Float32Array)),
  );
  const above = sources.map((source) => decodeArray(source.above, Uint8Array));
  const spans = [data.duration, ...[600, 60, 10, 2].filter((span) => span < data.duration && span >= 200 * data.bin)];
  byId("span").append(...spans.map((span, i) => new Option(i ? `${span} s` : "Whole recording", span)));
  byId("traces").style.height = `${34 + 58 * sources.length}px`;
  return () => {
    const span = Number(byId("span").value);
    const from = Number(byId("start").value) * (data.duration - span);
    const first = Math.floor(from / data.bin);
    const end = Math.ceil((from + span) / data.bin) + 1;
    byId("start").hidden = span === data.duration;
    const lanes = sources.map((source, i) => {
      const [moments, scores] = courses[i];
      const title = `${source.rank}  ${placeName(source)}`;
      const colour = LANE_COLOURS[i];
      if (byId("quantity").value === "Moment")
        return momentLane(title, colour, splitAtThreshold(moments, above[i], first, end));
      const top = maxAbs(scores);
      const lines = [{ colour, segments: splitAtThreshold(scores, above[i], first, end) }];
      return { title, detail: `0 to ${figures(top)}`, range: [0, top], lines };
    });
    drawLanes(byId("traces"), { lanes, from, to: from + span, markers: data.markers, gutter: 210 });
  };
}

/** Bins `first` to `end` of a course, in segments that are wholly above or wholly below the threshold. */
function splitAtThreshold(values, above, first, end) {
  const valuesPerBin = values.length / above.length;
  const faint = (bin) => !above[bin];
  const stop = Math.min(end, above.length);
  const segments = [];
  let start = first;
  for (let bin = first + 1; bin <= stop; bin++) {
    if (bin < stop && faint(bin) === faint(start)) continue;
    const segment = values.subarray(valuesPerBin * start, valuesPerBin * bin);
    segments.push({
      t: (bin - 1 / valuesPerBin) * data.bin,
      step: data.bin / valuesPerBin,
      values: segment,
      faint: faint(start),
    });
    start = bin;
  }
  return segments;
}

function setUpEventMaps() {
  byId("events").hidden = !data.events.length;
  const hidden = data.event_types - data.events.length;
  byId("events-note").textContent = hidden
    ? `${hidden} more types are too rare, last throughout, or have no usable update`
    : "";
  const events = data.events.map(({ label, count, map }) => {
    const container = element("div", "brain");
    const title = element("div", "line", element("h3", "", label), element("span", "", `${count} ×`));
    byId("event-maps").append(element("div", "event", title, container));
    const scores = decodeArray(map, Float32Array);
    const changes = scores.map((score, voxel) => (mean[voxel] > 0 ? 100 * (score / mean[voxel] - 1) : 0));
    return { brain: newBrain(container), changes, scores };
  });
  return () => {
    const showScores = byId("event-measure").selectedIndex === 1;
    const maps = events.map(({ scores, changes }) => (showScores ? scores : changes));
    const largest = maxAbs(maps.map(maxAbs));
    const scale = showScores ? meanScale(maps, findings.length > 0) : changeScale(roundUp(Math.max(largest, 20)));
    events.forEach(({ brain }, i) => brain.draw({ values: maps[i], scale }));
    byId("event-legend").textContent = showScores ? "Mean score" : "Change in score, not tested for significance";
    drawColourBar(byId("event-bar"), scale);
  };
}

showText();
showQuality();
const drawMean = setUpMeanMap();
const drawCourses = setUpTimeCourses();
const drawTriggerCard = setUpTriggers(data);
const drawRegionCard = setUpRegions(data);
const drawConnectivityCard = setUpConnectivity(data, newBrain);
const drawEvents = setUpEventMaps();
for (const id of ["quantity", "span", "start"]) byId(id).addEventListener("input", drawCourses);
byId("trigger-set").addEventListener("input", drawTriggerCard);
byId("event-measure").addEventListener("input", drawEvents);
new ResizeObserver(() => {
  for (const draw of [drawTriggerCard, drawMean, drawCourses, drawRegionCard, drawConnectivityCard, drawEvents]) draw();
  document.body.dataset.state = "drawn";
}).observe(document.querySelector("header"));
