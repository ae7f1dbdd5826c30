// The labels of a view's peaks. They stand outside the brain, so that they cover no activity, and point to their peak.

import { FONT, INK } from "./dom.js";

const LABEL_HEIGHT = 18; // pixels
const LABEL_STEP = 5; // pixels between the places that are tried
const NAME_ALLOWANCE = 150; // pixels; a name may stand this much further from its peak than a bare number could
const MASK_CELLS = 96; // along each side of the picture

/** Boxes are [left, top, width, height]. */
function boxesOverlap([ax, ay, aWidth, aHeight], [bx, by, bWidth, bHeight]) {
  return ax < bx + bWidth && bx < ax + aWidth && ay < by + bHeight && by < ay + aHeight;
}

/** The point of a box that is nearest to a point. */
function nearestInBox([left, top, width, height], [x, y]) {
  return [Math.min(Math.max(x, left), left + width), Math.min(Math.max(y, top), top + height)];
}

/** A summed-area table of the cells in which the picture is not transparent. */
function summedSilhouette(picture) {
  const canvas = Object.assign(document.createElement("canvas"), { width: MASK_CELLS, height: MASK_CELLS });
  const context = canvas.getContext("2d", { willReadFrequently: true });
  context.drawImage(picture, 0, 0, MASK_CELLS, MASK_CELLS);
  const { data } = context.getImageData(0, 0, MASK_CELLS, MASK_CELLS);
  const stride = MASK_CELLS + 1;
  const sums = new Int32Array(stride * stride);
  for (let row = 0; row < MASK_CELLS; row++) {
    for (let column = 0; column < MASK_CELLS; column++) {
      const at = (row + 1) * stride + column + 1;
      const isBrain = data[4 * (row * MASK_CELLS + column) + 3] > 0;
      sums[at] = isBrain + sums[at - 1] + sums[at - stride] - sums[at - stride - 1];
    }
  }
  return sums;
}

export class PeakLabels {
  #layoutKey = "";
  #layout = [];

  constructor(picture) {
    this.silhouette = summedSilhouette(picture);
  }

  /**
   * Label the `peaks`, which are drawn at `points`. `pictureBox` is where the brain's picture is, and `reserved` are
   * other boxes to keep off. Gives the labels' boxes.
   */
  draw(context, peaks, points, pictureBox, reserved) {
    context.font = `600 12px ${FONT}`;
    const key = JSON.stringify([peaks.map(({ rank, name }) => [rank, name]), points, pictureBox]);
    if (key !== this.#layoutKey) this.#layout = this.#layOut(context, peaks, points, pictureBox, reserved);
    this.#layoutKey = key;
    for (const { box, point } of this.#layout) {
      const [x, y] = nearestInBox(box, point);
      const share = Math.min(6 / Math.hypot(x - point[0], y - point[1]), 1); // the line starts at the peak's ring
      context.beginPath();
      context.moveTo(point[0] + share * (x - point[0]), point[1] + share * (y - point[1]));
      context.lineTo(x, y);
      context.lineWidth = 1;
      context.strokeStyle = "rgba(255, 255, 255, 0.7)";
      context.stroke();
    }
    for (const { text, box } of this.#layout) {
      context.beginPath();
      context.roundRect(...box, 5);
      context.fillStyle = "#232b3b";
      context.fill();
      context.fillStyle = INK;
      context.fillText(text, box[0] + 5, box[1] + LABEL_HEIGHT / 2 + 1);
    }
    return this.#layout.map(({ box }) => box);
  }

  /** Strongest first, each peak gets the nearest free place: for its name if that is near enough, or its number. */
  #layOut(context, peaks, points, pictureBox, reserved) {
    const occupied = [...reserved];
    return peaks.flatMap(({ rank, name }, i) => {
      const place = (text) => this.#nearestFree(context, text, points[i], pictureBox, occupied);
      const numbered = place(`${rank}`);
      const named = name && numbered && place(`${rank}  ${name}`);
      const label = named && named.distance < numbered.distance + NAME_ALLOWANCE ? named : numbered;
      if (label) occupied.push(label.box);
      return label ?? [];
    });
  }

  #nearestFree(context, text, point, pictureBox, occupied) {
    const { clientWidth, clientHeight } = context.canvas;
    const width = context.measureText(text).width + 10;
    let best = null;
    for (let top = 0; top + LABEL_HEIGHT <= clientHeight; top += LABEL_STEP) {
      for (let left = 0; left + width <= clientWidth; left += LABEL_STEP) {
        const box = [left, top, width, LABEL_HEIGHT];
        const [x, y] = nearestInBox(box, point);
        // Of equally near places, the one that is centred on the peak wins.
        const distance = Math.hypot(x - point[0], y - point[1]) + 0.02 * Math.abs(left + width / 2 - point[0]);
        if (best && distance >= best.distance) continue;
        if (this.#coversBrain(box, pictureBox) || occupied.some((other) => boxesOverlap(box, other))) continue;
        best = { text, box, point, distance };
      }
    }
    return best;
  }

  #coversBrain([left, top, width, height], [pictureLeft, pictureTop, pictureWidth, pictureHeight]) {
    const cell = (offset, size, round) => Math.min(Math.max(round((MASK_CELLS * offset) / size), 0), MASK_CELLS);
    const first = cell(left - pictureLeft, pictureWidth, Math.floor);
    const last = cell(left + width - pictureLeft, pictureWidth, Math.ceil);
    const upper = (MASK_CELLS + 1) * cell(top - pictureTop, pictureHeight, Math.floor);
    const lower = (MASK_CELLS + 1) * cell(top + height - pictureTop, pictureHeight, Math.ceil);
    const sums = this.silhouette;
    return sums[lower + last] - sums[lower + first] - sums[upper + last] + sums[upper + first] > 0;
  }
}
