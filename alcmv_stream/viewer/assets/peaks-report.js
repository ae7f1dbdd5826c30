// The report of a contrast or of an evoked response, drawn from the data inside its file.

import { Brain, loadPictures, readGrid } from "./brain.js";
import { byId, decodeArray, figures, maxAbs, placeName } from "./dom.js";
import { LANE_COLOURS, drawLanes } from "./lanes.js";
import {
  peakRows,
  peakTitles,
  peaksHeadline,
  responseScale,
  signedScale,
  significantPeaks,
  trialCountsText,
} from "./peaks.js";
import { showPlace } from "./place.js";
import { drawColourBar } from "./scale.js";

const LANE_HEIGHT = 84; // pixels
const ZERO_LINE_COLOUR = "#39445b";
const MUTED_COLOUR = "#939db2";

const data = JSON.parse(byId("data").textContent);
const isContrast = data.kind === "contrast";
const isTested = data.threshold !== null;
const isMarked = (_, i) => data.marked.includes(i + 1);
const statistics = decodeArray(data.values, Float32Array);
const brain = new Brain(byId("brain"), data.anatomy, await loadPictures(data.anatomy), readGrid(data.grid), showPlace);

function showText() {
  const [low, high] = data.band;
  document.title = `${data.title} · alcmv-stream report`;
  byId("name").textContent = data.title;
  byId("about").textContent = [
    low ? `${low}–${high} Hz` : `up to ${high} Hz`,
    data.whole_recordings
      ? `whole recordings, in stretches of ${figures(data.span[1], 2)} s`
      : `${figures(data.span[0])} to ${figures(data.span[1])} s from the event`,
    `${data.electrodes - data.bad_channels.length} electrodes`,
    data.method,
    data.space === "mni" ? "template head" : "own head model",
  ].join(" · ");
  byId("warnings").textContent = data.warnings.join("\n");
  byId("verdict").textContent = peaksHeadline(data.peaks);
  byId("measure").textContent = isContrast ? "Less power · statistic · more power" : "Power over noise";
  byId("peak-key").textContent = isTested ? "Peak with p < 0.05" : "Peak, not tested";
  byId("titles").append(...peakTitles(data.space, isContrast));
  byId("peaks").append(...peakRows(data.peaks, data.space));
  byId("trials").textContent = `${trialCountsText(data)}.`;
  byId("faults").textContent = data.faults.join(" ") || "No electrode was found faulty.";
  const reference = data.against
    ? `the span of ${data.against}, whose own course is dashed`
    : "the time before the event";
  byId("courses-note").textContent =
    `${isContrast ? `Band power against ${reference}` : "Dipole moment"}. The span is shaded.`;
  byId("courses").style.height = `${40 + LANE_HEIGHT * data.peaks.length}px`;
  byId("made-by").textContent = `Made by alcmv-stream ${data.program}. A research tool, not a medical device.`;
}

function peakLanes() {
  const [from, to] = data.times;
  const line = (values, colour, dashed) => ({
    colour,
    dashed,
    segments: [{ t: to, step: (to - from) / (values.length - 1), values }],
  });
  return data.peaks.map((peak, i) => {
    const [course, againstCourse] = [data.courses[i], data.against_courses[i]].map(
      (text) => text && decodeArray(text, Float32Array),
    );
    const limit = Number(
      (1.1 * Math.max(maxAbs(course), againstCourse ? maxAbs(againstCourse) : 0, 1e-6)).toPrecision(2),
    );
    const colour = isMarked(peak, i) ? LANE_COLOURS[i % LANE_COLOURS.length] : MUTED_COLOUR;
    return {
      title: `${i + 1}  ${placeName(peak)}`,
      detail: `±${limit} ${data.unit}${isMarked(peak, i) || !isTested ? "" : ", not significant"}`,
      range: [-limit, limit],
      lines: [
        line([0, 0], ZERO_LINE_COLOUR),
        ...(againstCourse ? [line(againstCourse, MUTED_COLOUR, true)] : []),
        line(course, colour),
      ],
    };
  });
}

/** The slider's top end hides everything. */
function setUpThreshold() {
  const slider = byId("threshold");
  slider.max = Math.max(maxAbs(statistics), data.display_threshold);
  slider.value = data.display_threshold;
  slider.addEventListener("input", drawMap);
  const significance = `Significant from ${figures(data.threshold ?? 0, 2)}, and grey below that. `;
  byId("threshold-note").textContent = `${isTested ? significance : ""}A strong source spreads far beyond its place.`;
}

function drawMap() {
  const shownFrom = byId("threshold").valueAsNumber;
  const scale = (isContrast ? signedScale : responseScale)(maxAbs(statistics), data.threshold ?? 0, shownFrom);
  byId("threshold-value").textContent = `${isContrast ? "±" : ""}${figures(shownFrom, 2)}`;
  brain.draw({ values: statistics, scale, peaks: significantPeaks(data.peaks, isMarked) });
  drawColourBar(byId("colour-bar"), scale);
}

function drawAll() {
  drawMap();
  drawLanes(byId("courses"), {
    lanes: peakLanes(),
    from: data.times[0],
    to: data.times[1],
    markers: data.whole_recordings ? [] : [{ t: 0, label: data.events }],
    spans: [{ from: data.span[0], to: data.span[1], colour: "rgba(255, 255, 255, 0.05)" }],
    gutter: 200,
  });
}

showText();
setUpThreshold();
drawAll();
addEventListener("resize", drawAll);
document.body.dataset.drawn = "true";
