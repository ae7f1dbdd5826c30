// A chart of the last half minute of the value, its threshold and the reward.

import { FAINT, INK, figures, freshContext, roundUp } from "./dom.js";

const SECONDS = 30;
const MAX_GAP = 0.5; // seconds between two points that a line still joins
const LEFT = 46; // margins in pixels
const TOP = 8;
const BOTTOM = 22;
const GRID_COLOUR = "#232b3b";
const REWARD_COLOUR = "#2fc79b30";
const WITHHELD_COLOUR = "#ff8a4c";
const THRESHOLD_COLOUR = "#fcc13d";

export class ValuePlot {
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

  draw() {
    const { context, width, height } = freshContext(this.#canvas);
    const points = this.#points;
    if (points.length < 2) return;
    const { low, high, step } = valueRange(points);
    const plotHeight = height - BOTTOM - TOP;
    const x = (t) => width - ((points.at(-1).t - t) / SECONDS) * (width - LEFT);
    const y = (value) => TOP + plotHeight * Math.min(Math.max((high - value) / (high - low), 0), 1);
    const joinsPrevious = (i) => i > 0 && points[i].t - points[i - 1].t < MAX_GAP;

    context.textAlign = "right";
    for (let tick = Math.round(low / step); tick <= Math.round(high / step); tick++) {
      context.fillStyle = GRID_COLOUR;
      context.fillRect(LEFT, Math.round(y(tick * step)), width, 1);
      context.fillStyle = FAINT;
      context.fillText(String(Number(figures(tick * step))), LEFT - 8, y(tick * step));
    }
    context.fillText("now", width, height - 6);
    context.textAlign = "left";
    context.fillText(`${SECONDS} s ago`, LEFT, height - 6);

    points.forEach(({ t, reward, withheld }, i) => {
      if (!joinsPrevious(i)) return;
      const left = Math.round(x(points[i - 1].t));
      const barWidth = Math.round(x(t)) - left;
      context.fillStyle = reward ? REWARD_COLOUR : WITHHELD_COLOUR;
      if (reward) context.fillRect(left, TOP, barWidth, plotHeight);
      else if (withheld) context.fillRect(left, height - BOTTOM + 2, barWidth, 5);
    });

    const drawLine = (field, colour, dashes) => {
      context.beginPath();
      points.forEach((point, i) => {
        if (joinsPrevious(i)) context.lineTo(x(point.t), y(point[field]));
        else context.moveTo(x(point.t), y(point[field]));
      });
      Object.assign(context, { strokeStyle: colour, lineWidth: 1.6, lineJoin: "round" });
      context.setLineDash(dashes);
      context.stroke();
    };
    drawLine("threshold", THRESHOLD_COLOUR, [6, 4]);
    drawLine("value", INK, []);
  }
}

/** The axis includes zero, and ignores values during artifacts, which can be huge. */
function valueRange(points) {
  const values = points.filter(({ withheld }) => !withheld).flatMap(({ value, threshold }) => [value, threshold]);
  const min = Math.min(0, ...values);
  const max = Math.max(0, ...values);
  const step = roundUp((max - min || 1) / 5);
  return { low: Math.floor(min / step) * step, high: Math.max(Math.ceil(max / step), 1) * step, step };
}
