// One view of the brain: the anatomy, the map over it, and the peaks and their labels on top.

import { FONT, INK, element, freshContext } from "./dom.js";
import { Raster } from "./raster.js";

// By the axis that runs to the right.
const SIDE_NAMES = [
  ["L", "R"],
  ["back", "front"],
];
const CAPTIONS = { above: "From above", behind: "From behind", side: "From the side, both hemispheres" };
const TRUTH_COLOUR = "#4de1ff";
const MIN_ZOOM_FOR_NAMES = 1.1; // pixels per mm; in a smaller view, names would hide the map
const SIDE_MARGIN_MM = 32; // beside each view, for the names of its sides
const LABEL_HEIGHT = 19; // pixels
const COMPASS = [
  [1, 0],
  [0, 1],
  [-1, 0],
  [0, -1],
];

export class Projection {
  /** `view` is one of `anatomy.views`, `picture` its image, and `spacing` the grid's, in mm. `grid` may be null. */
  constructor(view, picture, grid, spacing) {
    const [left, right, bottom, top] = view.extent;
    this.picture = picture;
    this.axes = view.axes;
    this.extent = view.extent;
    this.raster = grid && new Raster(grid.positions, view.axes, spacing);
    this.widthMm = right - left + SIDE_MARGIN_MM * (1 + view.axes[0]);
    this.heightMm = top - bottom;
    this.canvas = element("canvas");
    this.sides = SIDE_NAMES[view.axes[0]].map((text) => element("span", text.length > 1 ? "edge word" : "edge", text));
    const frame = element("div", "frame", this.canvas, ...this.sides);
    this.node = element("figure", `view ${view.name}`, frame, element("figcaption", "", CAPTIONS[view.name]));
    this.node.style.flexGrow = this.widthMm;
  }

  /** The most pixels per mm at which this view fits. */
  get largestZoom() {
    return Math.min(this.canvas.clientWidth / this.widthMm, this.canvas.clientHeight / this.heightMm);
  }

  /** The voxels on the line of sight under a mouse event. */
  voxelsUnder({ offsetX, offsetY }) {
    return this.raster?.voxelsAt((offsetX - this.originX) / this.zoom, (this.originY - offsetY) / this.zoom) ?? [];
  }

  /** Draw a scene as `Brain.draw` takes it, with a crosshair at the position `picked`, if there is one. */
  draw(zoom, { values, scale, peaks = [], truths = [] }, picked) {
    const { context, width, height } = freshContext(this.canvas);
    const [left, right, bottom, top] = this.extent;
    this.zoom = zoom;
    this.originX = width / 2 - (zoom * (left + right)) / 2;
    this.originY = height / 2 + (zoom * (bottom + top)) / 2;
    this.#drawImage(context, this.picture, [left, top, right - left, top - bottom]);
    if (values) {
      context.globalCompositeOperation = "source-atop"; // clips the map to the brain
      this.#drawImage(context, this.raster.paint(values, scale), this.raster.bounds);
      context.globalCompositeOperation = "source-over";
    }
    this.sides[0].style.right = `${width - this.originX - zoom * left}px`;
    this.sides[1].style.left = `${this.originX + zoom * right}px`;

    if (picked) drawCrosshair(context, this.#toPixels(picked));
    for (const truth of truths) drawDiamond(context, this.#toPixels(truth.mni_mm));
    const points = peaks.map((peak) => this.#toPixels(peak.mni_mm));
    peaks.forEach((peak, i) => {
      if (peak.radius_mm) drawConfidenceCircle(context, points[i], zoom * peak.radius_mm, i === 0);
    });
    const occupied = points.map(([x, y]) => [x - 8, y - 8, 16, 16]);
    peaks.forEach((peak, i) => {
      drawRing(context, points[i]);
      this.#drawLabel(context, peak, points[i], occupied);
    });
  }

  #toPixels(position) {
    const [right, up] = this.axes;
    return [this.originX + this.zoom * position[right], this.originY - this.zoom * position[up]];
  }

  #drawImage(context, image, [leftMm, topMm, widthMm, heightMm]) {
    const { zoom } = this;
    context.drawImage(
      image,
      this.originX + zoom * leftMm,
      this.originY - zoom * topMm,
      zoom * widthMm,
      zoom * heightMm,
    );
  }

  /** The longest label that fits above or below a peak and covers none of the `occupied` boxes, which it joins. */
  #drawLabel(context, { rank, name }, [x, y], occupied) {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    const isFree = (box) =>
      box[1] >= 0 && box[1] + LABEL_HEIGHT <= height && !occupied.some((other) => boxesOverlap(box, other));
    const texts = name && this.zoom >= MIN_ZOOM_FOR_NAMES ? [`${rank}  ${name}`, `${rank}`] : [`${rank}`];
    context.font = `600 12px ${FONT}`;
    for (const text of texts) {
      const labelWidth = context.measureText(text).width + 12;
      const left = Math.min(Math.max(x - labelWidth / 2, 0), width - labelWidth);
      const gap = text.length > 3 ? 24 : 10;
      const box = [y - gap - LABEL_HEIGHT, y + gap].map((top) => [left, top, labelWidth, LABEL_HEIGHT]).find(isFree);
      if (!box) continue;
      occupied.push(box);
      const direction = Math.sign(box[1] - y);
      context.beginPath();
      context.moveTo(x, y + 6 * direction);
      context.lineTo(x, y + gap * direction);
      strokeOutlined(context, "#fff", 1);
      context.beginPath();
      context.roundRect(...box, 5);
      context.fillStyle = "rgba(9, 12, 19, 0.85)";
      context.fill();
      context.fillStyle = INK;
      context.fillText(text, box[0] + 6, box[1] + 10);
      return;
    }
  }
}

function drawCrosshair(context, [x, y]) {
  context.beginPath();
  for (const [dx, dy] of COMPASS) {
    context.moveTo(x + 4 * dx, y + 4 * dy);
    context.lineTo(x + 20 * dx, y + 20 * dy);
  }
  strokeOutlined(context, INK, 1.2);
}

function drawDiamond(context, [x, y]) {
  context.beginPath();
  for (const [dx, dy] of COMPASS) context.lineTo(x + 13 * dx, y + 13 * dy);
  context.closePath();
  strokeOutlined(context, TRUTH_COLOUR, 2);
}

function drawRing(context, [x, y]) {
  context.beginPath();
  context.arc(x, y, 5.5, 0, 2 * Math.PI);
  strokeOutlined(context, "#fff", 1.6);
}

/** The circle that holds the true source nine times in ten. */
function drawConfidenceCircle(context, [x, y], radius, isStrongest) {
  context.save();
  context.beginPath();
  context.arc(x, y, radius, 0, 2 * Math.PI);
  context.setLineDash([5, 4]);
  context.globalAlpha = isStrongest ? 0.95 : 0.4;
  strokeOutlined(context, "#fff", 1.2);
  context.restore();
}

/** Stroke the current path with a dark edge, so that it shows on any colour. */
function strokeOutlined(context, colour, width) {
  context.strokeStyle = "rgba(0, 0, 0, 0.65)";
  context.lineWidth = width + 2;
  context.stroke();
  context.strokeStyle = colour;
  context.lineWidth = width;
  context.stroke();
}

/** Boxes are [left, top, width, height]. */
function boxesOverlap([ax, ay, aWidth, aHeight], [bx, by, bWidth, bHeight]) {
  return ax < bx + bWidth && bx < ax + aWidth && ay < by + bHeight && by < ay + aHeight;
}
