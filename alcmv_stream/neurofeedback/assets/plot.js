// The practitioner's two charts of the value: the last half minute, and the whole visit.
//
// Both take a `baseline`. If it is a number, values are drawn in percent of it, and otherwise in their own unit.

import { FAINT, INK, freshContext, roundUp } from "./dom.js";
import { formatDuration } from "./timetable.js";

const SECONDS = 30;
const MAX_GAP = 0.5; // seconds between two points that a line still joins
const MAX_THRESHOLD_RATIO = 3; // times the largest value; a higher threshold is off the chart, and not drawn
const TOP = 8; // margins in pixels
const BOTTOM = 22;
const LABEL_GAP = 8;
const GRID_COLOUR = "#232b3b";
const BASELINE_COLOUR = "#66738c";
const BLOCK_COLOUR = "#ffffff0d";
const REWARD_COLOUR = "#2fc79b30";
const WITHHELD_COLOUR = "#ff8a4c";
const THRESHOLD_COLOUR = "#fcc13d";

const formatTick = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 }).format;

/** A cleared canvas with a value axis. `x` takes a share of the width, and `y` a value in its own unit. */
function drawAxes(canvas, values, thresholds, baseline) {
  const { context, width, height } = freshContext(canvas);
  const scale = baseline ? 100 / baseline : 1;
  const largest = Math.max(0, ...values.map(Math.abs));
  const inReach = thresholds.filter((threshold) => !largest || Math.abs(threshold) <= MAX_THRESHOLD_RATIO * largest);
  const shown = [0, baseline ?? 0, ...values, ...inReach].map((value) => value * scale);
  const step = roundUp((Math.max(...shown) - Math.min(...shown) || 1) / 5);
  const firstTick = Math.floor(Math.min(...shown) / step);
  const lastTick = Math.max(Math.ceil(Math.max(...shown) / step), firstTick + 1);
  const ticks = Array.from({ length: lastTick - firstTick + 1 }, (_, i) => (firstTick + i) * step);
  const labels = ticks.map((tick) => formatTick(tick) + (baseline ? " %" : ""));

  const left = Math.max(...labels.map((label) => context.measureText(label).width)) + LABEL_GAP + 2;
  const plotHeight = height - TOP - BOTTOM;
  const x = (share) => left + share * (width - left);
  const y = (value) => {
    const share = (ticks.at(-1) - value * scale) / (ticks.at(-1) - ticks[0]);
    return TOP + plotHeight * Math.min(Math.max(share, 0), 1);
  };

  context.textAlign = "right";
  ticks.forEach((tick, i) => {
    context.fillStyle = GRID_COLOUR;
    context.fillRect(left, Math.round(y(tick / scale)), width, 1);
    context.fillStyle = FAINT;
    context.fillText(labels[i], left - LABEL_GAP, y(tick / scale));
  });
  if (baseline) {
    context.fillStyle = BASELINE_COLOUR;
    context.fillRect(left, Math.round(y(baseline)), width, 1);
  }
  canvas.setAttribute("aria-description", `From ${labels[0]} to ${labels.at(-1)}`);
  const holds = (value) => value * scale >= ticks[0] && value * scale <= ticks.at(-1);
  return { context, x, y, holds, plotHeight, bottom: height - BOTTOM };
}

function drawTimeLabels({ context, x, bottom }, first, last) {
  context.fillStyle = FAINT;
  context.textAlign = "left";
  context.fillText(first, x(0), bottom + 16);
  context.textAlign = "right";
  context.fillText(last, x(1), bottom + 16);
}

/** `points` are [x, y] in pixels. A null breaks the line. */
function drawLine(context, points, colour, dashes = []) {
  context.beginPath();
  points.forEach((point, i) => {
    if (!point) return;
    if (points[i - 1]) context.lineTo(...point);
    else context.moveTo(...point);
  });
  Object.assign(context, { strokeStyle: colour, lineWidth: 1.4, lineJoin: "round" });
  context.setLineDash(dashes);
  context.stroke();
}

export class RecentPlot {
  #canvas;
  #points = [];

  constructor(canvas) {
    this.#canvas = canvas;
  }

  /** `point` is a `gauges` message. */
  add(point) {
    this.#points = this.#points.filter(({ t }) => t > point.t - SECONDS && t < point.t);
    this.#points.push(point);
  }

  draw(baseline) {
    const points = this.#points;
    if (points.length < 2) return;
    const clean = points.filter(({ withheld }) => !withheld); // values during artifacts can be huge
    const values = clean.map(({ value }) => value);
    const thresholds = clean.map(({ threshold }) => threshold);
    const axes = drawAxes(this.#canvas, values, thresholds, baseline);
    const { context, y } = axes;
    const x = (t) => axes.x(1 - (points.at(-1).t - t) / SECONDS);
    const joinsPrevious = (i) => i > 0 && points[i].t - points[i - 1].t < MAX_GAP;
    drawTimeLabels(axes, `${SECONDS} s ago`, "now");

    points.forEach(({ t, reward, withheld }, i) => {
      if (!joinsPrevious(i)) return;
      const left = Math.round(x(points[i - 1].t));
      const barWidth = Math.round(x(t)) - left;
      context.fillStyle = reward ? REWARD_COLOUR : WITHHELD_COLOUR;
      if (reward) context.fillRect(left, TOP, barWidth, axes.plotHeight);
      else if (withheld) context.fillRect(left, axes.bottom + 2, barWidth, 5);
    });
    const line = (field, isShown) =>
      points.flatMap((point, i) => {
        const pixel = isShown(point) ? [x(point.t), y(point[field])] : null;
        return joinsPrevious(i) ? [pixel] : [null, pixel];
      });
    // Until there is a threshold, the message has the value in its place.
    const hasThreshold = ({ value, threshold }) => threshold !== value && axes.holds(threshold);
    drawLine(context, line("value", () => true), INK);
    drawLine(context, line("threshold", hasThreshold), THRESHOLD_COLOUR, [6, 4]);
  }
}

/** `points` are those of the `trend` message. Pauses take no room, and the axis reaches to the visit's planned end. */
export function drawTrend(canvas, points, { periods, index, baseline }) {
  const plannedSeconds = periods.reduce(
    (sum, { planned, elapsed }, i) => sum + (i < index ? elapsed : Math.max(planned, elapsed)),
    0,
  );
  let end = 0;
  const placed = points.map((point) => {
    const start = end;
    end += point.seconds;
    return { ...point, start, middle: start + point.seconds / 2 };
  });
  const total = Math.max(plannedSeconds, end, 1);
  const training = placed.filter(({ phase }) => phase === "block");
  const values = points.map(({ value }) => value).filter((value) => value !== null);
  const thresholds = training.map(({ threshold }) => threshold);
  const axes = drawAxes(canvas, values, thresholds, baseline);
  const { context, y } = axes;
  const x = (seconds) => axes.x(seconds / total);
  drawTimeLabels(axes, "The whole visit", formatDuration(Math.round(total)));

  context.fillStyle = BLOCK_COLOUR;
  for (const { start, seconds } of training) {
    const left = Math.round(x(start));
    context.fillRect(left, TOP, Math.round(x(start + seconds)) - left, axes.plotHeight);
  }
  const valueLine = placed.map(({ middle, value }) => (value === null ? null : [x(middle), y(value)]));
  const thresholdLine = placed.map(({ middle, phase, threshold }) =>
    phase === "block" && axes.holds(threshold) ? [x(middle), y(threshold)] : null,
  );
  drawLine(context, valueLine, INK);
  drawLine(context, thresholdLine, THRESHOLD_COLOUR, [6, 4]);
}
