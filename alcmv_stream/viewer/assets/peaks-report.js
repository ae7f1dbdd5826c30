// The report of a contrast or of an evoked response, drawn from the data inside its file.

import { Brain, loadPictures, readGrid } from "./brain.js";
import { byId, decodeArray, element, figures, frameName, maxAbs, placeName } from "./dom.js";
import { LANE_COLOURS, drawLanes } from "./lanes.js";
import { isSignificant, peakRows, peaksHeadline, signedScale, significantPeaks, trialCountsText } from "./peaks.js";
import { showPlace } from "./place.js";
import { drawColourBar, scoreScale } from "./scale.js";

const LANE_HEIGHT = 84; // pixels
const ZERO_LINE_COLOUR = "#39445b";
const MUTED_COLOUR = "#939db2";

const data = JSON.parse(byId("data").textContent);
const isContrast = data.kind === "contrast";
const statistics = decodeArray(data.values, Float32Array);
const brain = new Brain(byId("brain"), data.anatomy, await loadPictures(data.anatomy), readGrid(data.grid), showPlace);

function showText() {
  const [low, high] = data.band;
  document.title = `${data.title} · alcmv-stream report`;
  byId("name").textContent = data.title;
  byId("about").textContent = [
    low ? `${low}–${high} Hz` : `up to ${high} Hz`,
    `${figures(data.span[0])} to ${figures(data.span[1])} s from the event`,
    `${data.electrodes - data.bad_channels.length} electrodes`,
    data.method,
    data.space === "mni" ? "template head" : "own head model",
  ].join(" · ");
  byId("warnings").textContent = data.warnings.join("\n");
  byId("verdict").textContent = peaksHeadline(data.peaks);
  byId("measure").textContent = isContrast ? "Less power · statistic · more power" : "Power over noise";
  const titles = ["", "Region", `${frameName(data.space)} mm`, "Statistic", ...(isContrast ? ["Change"] : []), "p", ""];
  byId("titles").append(...titles.map((title) => element("th", "", title)));
  byId("peaks").append(...peakRows(data.peaks, data.space));
  byId("trials").textContent = `${trialCountsText(data)}.`;
  const faults = Object.entries(data.faults).map(([name, why]) => `${name} (${why})`);
  byId("faults").textContent = faults.length
    ? `Electrodes left out: ${faults.join(", ")}.`
    : "No electrode was left out.";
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
    const colour = isSignificant(peak) ? LANE_COLOURS[i % LANE_COLOURS.length] : MUTED_COLOUR;
    return {
      title: `${i + 1}  ${placeName(peak)}`,
      detail: `±${limit} ${data.unit}${isSignificant(peak) ? "" : ", not significant"}`,
      range: [-limit, limit],
      lines: [
        line([0, 0], ZERO_LINE_COLOUR),
        ...(againstCourse ? [line(againstCourse, MUTED_COLOUR, true)] : []),
        line(course, colour),
      ],
    };
  });
}

function drawAll() {
  const scale = (isContrast ? signedScale : scoreScale)(maxAbs(statistics), data.threshold);
  brain.draw({ values: statistics, scale, peaks: significantPeaks(data.peaks) });
  drawColourBar(byId("colour-bar"), scale);
  drawLanes(byId("courses"), {
    lanes: peakLanes(),
    from: data.times[0],
    to: data.times[1],
    markers: [{ t: 0, label: data.events }],
    spans: [{ from: data.span[0], to: data.span[1], colour: "rgba(255, 255, 255, 0.05)" }],
    gutter: 200,
  });
}

showText();
drawAll();
addEventListener("resize", drawAll);
document.body.dataset.drawn = "true";
