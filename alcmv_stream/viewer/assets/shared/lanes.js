// Time courses in lanes, one under another, with a time axis and markers.
//
// A lane is {title, colour, detail, range: [low, high], lines, spans}. A line is {colour, dashed, width, segments}.
// A segment is {t, step, values, faint}: `t` is the time of its last value and `step` the seconds between values.
// A span is {from, to, colour}, and is shaded. A line is broken at NaN and at a gap in time.

import { FAINT, FONT, INK, freshContext, roundUp } from "./dom.js";

// Okabe and Ito's colours, which people with any common colour blindness can tell apart.
export const LANE_COLOURS = ["#f0b02a", "#56b4e9", "#2fc79b", "#dd8fbb", "#f0e442", "#ec7a2c"];
const FAINT_LINE_COLOUR = "#59637a";
const GRID_COLOUR = "rgba(255, 255, 255, 0.07)";
// In pixels
const AXIS_HEIGHT = 18;
const MARKER_ROW_HEIGHT = 16;
const MIN_TICK_SPACING = 70;
const TWO_LINE_LANE_HEIGHT = 30; // a lower lane shows its title without the detail
const TITLE_ROW_HEIGHT = 14;
const MIN_WIDTH_FOR_GUTTER = 560; // on a narrower canvas, lanes that are high enough have their titles above them

/** `from` and `to` are seconds. `origin` is the time that the axis calls zero, `gutter` the pixels kept for titles. */
export function drawLanes(canvas, { lanes, from, to, origin = 0, markers = [], spans = [], gutter = 200 }) {
  const { context, width, height } = freshContext(canvas);
  if (!lanes.length) return;
  const plotHeight = height - AXIS_HEIGHT - MARKER_ROW_HEIGHT;
  const laneHeight = plotHeight / lanes.length;
  const titlesAbove = gutter > 0 && width < MIN_WIDTH_FOR_GUTTER && laneHeight >= TITLE_ROW_HEIGHT + 20;
  const titleHeight = titlesAbove ? TITLE_ROW_HEIGHT : 0;
  const left = titlesAbove ? 0 : Math.min(gutter, 0.32 * width);
  const timeToX = (t) => left + ((t - from) / (to - from)) * (width - left);
  const plot = { context, width, height, left, plotHeight, laneHeight, from, to, timeToX };

  if (left) drawLaneTitles(plot, lanes);
  if (titlesAbove) drawTitlesAbove(plot, lanes);
  drawTimeAxis(plot, origin);
  context.save();
  context.beginPath();
  context.rect(left, 0, width - left, height);
  context.clip();
  shadeSpans(plot, spans, MARKER_ROW_HEIGHT, plotHeight);
  lanes.forEach(({ range: [low, high], lines, spans: laneSpans = [] }, i) => {
    const top = MARKER_ROW_HEIGHT + i * laneHeight + titleHeight + 1;
    const drawnHeight = laneHeight - titleHeight - 2;
    const valueToY = (value) => top + drawnHeight * Math.min(Math.max((high - value) / (high - low), 0), 1);
    shadeSpans(plot, laneSpans, top, drawnHeight);
    for (const line of lines) drawLine(context, line, timeToX, valueToY);
  });
  drawMarkers(plot, markers);
  context.restore();
}

/** A lane for a dipole moment in nA·m, centred on zero and just large enough for what is free of artifacts. */
export function momentLane(title, colour, segments) {
  let peak = 1e-6;
  for (const { values } of segments.filter((segment) => !segment.artifact)) {
    for (const value of values) if (Math.abs(value) > peak) peak = Math.abs(value);
  }
  const decade = 10 ** Math.floor(Math.log10(peak));
  const limit = Number((Math.ceil(peak / decade) * decade).toPrecision(1));
  return { title, detail: `±${limit} nA·m`, range: [-limit, limit], lines: [{ colour, segments }] };
}

function drawLaneTitles({ context, left, laneHeight }, lanes) {
  const hasDetail = laneHeight >= TWO_LINE_LANE_HEIGHT;
  lanes.forEach(({ title, colour = INK, detail }, i) => {
    const middle = MARKER_ROW_HEIGHT + (i + 0.5) * laneHeight;
    context.font = `600 12px ${FONT}`;
    context.fillStyle = colour;
    context.fillText(ellipsize(context, title, left - 8), 0, middle - (hasDetail ? 7 : 0));
    context.font = `11px ${FONT}`;
    context.fillStyle = FAINT;
    if (hasDetail) context.fillText(ellipsize(context, detail, left - 8), 0, middle + 8);
  });
}

function drawTitlesAbove({ context, width, laneHeight }, lanes) {
  lanes.forEach(({ title, colour = INK, detail }, i) => {
    const middle = MARKER_ROW_HEIGHT + i * laneHeight + TITLE_ROW_HEIGHT / 2;
    context.font = `600 12px ${FONT}`;
    context.fillStyle = colour;
    const text = ellipsize(context, title, width - 70);
    const end = context.measureText(text).width + 8;
    context.fillText(text, 0, middle);
    context.font = `11px ${FONT}`;
    context.fillStyle = FAINT;
    context.fillText(ellipsize(context, detail, width - end), end, middle);
  });
}

function drawTimeAxis({ context, width, height, left, plotHeight, from, to, timeToX }, origin) {
  context.font = `11px ${FONT}`;
  const interval = roundUp(((to - from) * MIN_TICK_SPACING) / Math.max(width - left, MIN_TICK_SPACING));
  for (let tick = Math.ceil((from - origin) / interval); origin + tick * interval <= to + 1e-9; tick++) {
    const x = timeToX(origin + tick * interval);
    const text = `${Number((tick * interval).toFixed(3))} s`;
    const textWidth = context.measureText(text).width;
    context.fillStyle = GRID_COLOUR;
    context.fillRect(x, MARKER_ROW_HEIGHT, 1, plotHeight);
    context.fillStyle = FAINT;
    context.fillText(text, Math.min(Math.max(x - textWidth / 2, 0), width - textWidth), height - 7);
  }
}

function shadeSpans({ context, timeToX }, spans, top, height) {
  for (const { from, to, colour } of spans) {
    context.fillStyle = colour;
    context.fillRect(timeToX(from), top, Math.max(timeToX(to) - timeToX(from), 1), height);
  }
}

/** A marker that falls under the label of the one before gets only a short tick. */
function drawMarkers({ context, height, from, to, timeToX }, markers) {
  let labelEnd = 0;
  for (const { t, label } of markers.filter((marker) => marker.t >= from && marker.t <= to)) {
    const x = timeToX(t);
    context.fillStyle = "rgba(232, 236, 244, 0.4)";
    if (x < labelEnd) {
      context.fillRect(x, MARKER_ROW_HEIGHT, 1, 6);
      continue;
    }
    context.fillRect(x, 2, 1, height - AXIS_HEIGHT - 2);
    const text = ellipsize(context, label, 140);
    context.fillStyle = INK;
    context.fillText(text, x + 4, 8);
    labelEnd = x + 8 + context.measureText(text).width;
  }
}

/** Min-max decimation: of the samples that fall on one column of pixels, only the lowest and highest are drawn. */
function drawLine(context, { colour, dashed, width = 1, segments }, timeToX, valueToY) {
  const solidPath = new Path2D();
  const faintPath = new Path2D();
  let path = solidPath;
  let lastPoint = null; // null after a break
  let column = null;
  let previousEnd = -Infinity;

  const finishColumn = () => {
    if (!column) return;
    if (!lastPoint) path.moveTo(column.x, column.first);
    const rising = column.last < column.first; // y grows downward
    if (column.low !== column.high) path.lineTo(column.x, rising ? column.high : column.low);
    lastPoint = [column.x, rising ? column.low : column.high];
    path.lineTo(...lastPoint);
    column = null;
  };

  for (const { t, step, values, faint } of segments) {
    const start = t - (values.length - 1) * step;
    const afterGap = Math.abs(start - previousEnd) > Math.max(3 * step, 0.1);
    const segmentPath = faint ? faintPath : solidPath;
    if (afterGap || segmentPath !== path) {
      finishColumn();
      path = segmentPath;
      if (afterGap) lastPoint = null;
      if (lastPoint) path.moveTo(...lastPoint);
    }
    for (let i = 0; i < values.length; i++) {
      const x = timeToX(start + i * step);
      const y = valueToY(values[i]);
      if (column && (Number.isNaN(y) || x - column.x >= 1)) finishColumn();
      if (Number.isNaN(y)) {
        lastPoint = null;
      } else if (column) {
        column.last = y;
        column.low = Math.min(column.low, y);
        column.high = Math.max(column.high, y);
      } else {
        column = { x, first: y, last: y, low: y, high: y };
      }
    }
    previousEnd = t;
  }
  finishColumn();

  context.lineWidth = width;
  context.lineJoin = "bevel";
  context.setLineDash(dashed ? [4, 3] : []);
  context.strokeStyle = FAINT_LINE_COLOUR;
  context.stroke(faintPath);
  context.strokeStyle = colour;
  context.stroke(solidPath);
  context.setLineDash([]);
}

function ellipsize(context, text = "", maxWidth = 0) {
  if (context.measureText(text).width <= maxWidth) return text;
  let kept = text.slice(0, 80);
  while (kept && context.measureText(`${kept}…`).width > maxWidth) kept = kept.slice(0, -1);
  return `${kept}…`;
}
