// The last half minute of the value, its threshold and the reward.

import { FAINT, INK, figures, freshContext, roundUp } from "./dom.js";

const SECONDS = 30;
const BREAK = 0.5; // seconds without an update that break the line
const [LEFT, BOTTOM] = [46, 22];

export class Plot {
  #points = [];

  constructor(canvas) {
    this.canvas = canvas;
  }

  add(point) {
    this.#points = this.#points.filter(({ t }) => t > point.t - SECONDS && t < point.t).concat(point);
  }

  draw() {
    const { context, width, height } = freshContext(this.canvas);
    const points = this.#points;
    if (points.length < 2) return;
    // The scale ignores spoilt samples, whose values can be huge.
    const values = points.filter(({ withheld }) => !withheld).flatMap(({ value, threshold }) => [value, threshold]);
    const [least, most] = [Math.min(0, ...values), Math.max(0, ...values)];
    const step = roundUp((most - least || 1) / 5);
    const [low, high] = [Math.floor(least / step) * step, Math.max(Math.ceil(most / step), 1) * step];
    const x = (t) => width - ((points.at(-1).t - t) / SECONDS) * (width - LEFT);
    const y = (value) => 8 + (1 - Math.min(Math.max((value - low) / (high - low), 0), 1)) * (height - BOTTOM - 8);

    context.fillStyle = FAINT;
    context.textAlign = "right";
    for (let n = Math.round(low / step); n <= Math.round(high / step); n++) {
      context.fillStyle = "#232b3b";
      context.fillRect(LEFT, Math.round(y(n * step)), width, 1);
      context.fillStyle = FAINT;
      context.fillText(String(Number(figures(n * step))), LEFT - 8, y(n * step));
    }
    context.fillText("now", width, height - 6);
    context.textAlign = "left";
    context.fillText(`${SECONDS} s ago`, LEFT, height - 6);

    const joined = (i) => i > 0 && points[i].t - points[i - 1].t < BREAK;
    points.forEach(({ t, reward, withheld }, i) => {
      if (!joined(i) || !(reward || withheld)) return;
      const [from, to] = [Math.round(x(points[i - 1].t)), Math.round(x(t))];
      context.fillStyle = reward ? "#2fc79b30" : "#ff8a4c";
      context.fillRect(from, reward ? 8 : height - BOTTOM + 2, to - from, reward ? height - BOTTOM - 8 : 5);
    });
    for (const [field, colour, dashes] of [["threshold", "#fcc13d", [6, 4]], ["value", INK, []]]) {
      context.beginPath();
      points.forEach((point, i) => context[joined(i) ? "lineTo" : "moveTo"](x(point.t), y(point[field])));
      Object.assign(context, { strokeStyle: colour, lineWidth: 1.6, lineJoin: "round" }).setLineDash(dashes);
      context.stroke();
    }
  }
}
