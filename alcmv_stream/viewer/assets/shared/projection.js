// One view of the brain: the anatomy, the map over it, and the regions and peaks on top.

import { INK, element, freshContext } from "./dom.js";
import { PeakLabels } from "./labels.js";
import { Raster } from "./raster.js";

// By the axis that runs to the right.
const SIDE_NAMES = [
  ["L", "R"],
  ["back", "front"],
];
const CAPTIONS = { above: "From above", behind: "From behind", side: "From the side, both hemispheres" };
const TRUTH_COLOUR = "#4de1ff";
const COUPLING_COLOUR = "#c9a7ff";
const SIDE_MARGIN_MM = 4; // beside each view
const SIDE_NAME_BOX = [40, 20]; // pixels that the name of a side takes, in a lower corner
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
    this.widthMm = right - left + SIDE_MARGIN_MM;
    this.heightMm = top - bottom;
    this.labels = new PeakLabels(picture);
    this.outlines = new WeakMap(); // by a region's voxels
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
  draw(zoom, { values, scale, peaks = [], truths = [], regions = [], links = [] }, picked) {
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
    const [x, y] = [this.originX + zoom * left, this.originY - zoom * top];
    const pictureBox = [x, y, zoom * (right - left), zoom * (top - bottom)];
    const sideBoxes = this.#placeSideNames(pictureBox, width, height);

    for (const region of regions) this.#drawRegion(context, region);
    for (const { ends, strength } of links) drawCoupling(context, ...ends.map((end) => this.#toPixels(end)), strength);
    if (picked) drawCrosshair(context, this.#toPixels(picked));
    for (const truth of truths) drawDiamond(context, this.#toPixels(truth.mni_mm));
    const points = peaks.map((peak) => this.#toPixels(peak.mni_mm));
    peaks.forEach((peak, i) => {
      const partner = peak.partner >= 0 ? peaks.findIndex((other) => other.id === peak.partner) : -1;
      if (partner > i) drawPairLink(context, points[i], points[partner]);
      if (peak.radius_mm) drawConfidenceCircle(context, points[i], zoom * peak.radius_mm, i === 0 || partner === 0);
    });
    this.labelBoxes = this.labels.draw(context, peaks, points, pictureBox, sideBoxes);
    for (const point of points) drawRing(context, point);
  }

  /** Put the names of the two sides in the picture's lower corners, and give their boxes. */
  #placeSideNames([left, top, pictureWidth, pictureHeight], width, height) {
    const [boxWidth, boxHeight] = SIDE_NAME_BOX;
    const bottom = top + pictureHeight;
    this.sides[0].style.left = `${left + 8}px`;
    this.sides[1].style.right = `${width - left - pictureWidth + 8}px`;
    for (const side of this.sides) side.style.bottom = `${height - bottom}px`;
    return [left, left + pictureWidth - boxWidth].map((x) => [x, bottom - boxHeight, boxWidth, boxHeight]);
  }

  #drawRegion(context, { voxels, colour }) {
    if (!this.outlines.has(voxels)) this.outlines.set(voxels, this.raster.outline(voxels));
    const path = new Path2D();
    path.addPath(this.outlines.get(voxels), new DOMMatrix([this.zoom, 0, 0, -this.zoom, this.originX, this.originY]));
    context.lineCap = "round";
    strokeOutlined(context, colour, 2, path);
    context.lineCap = "butt";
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
}

/** The two sides of one rhythm are joined by a double line. Seen from the side they coincide. */
function drawPairLink(context, [ax, ay], [bx, by]) {
  const length = Math.hypot(bx - ax, by - ay);
  if (length < 16) return;
  const [dx, dy] = [(bx - ax) / length, (by - ay) / length];
  context.beginPath();
  for (const side of [-2.5, 2.5]) {
    context.moveTo(ax + 6 * dx - side * dy, ay + 6 * dy + side * dx);
    context.lineTo(bx - 6 * dx - side * dy, by - 6 * dy + side * dx);
  }
  strokeOutlined(context, "#fff", 1.8);
}

/** An arc between two regions' centres, as wide and as opaque as their coupling is strong. */
function drawCoupling(context, [ax, ay], [bx, by], strength) {
  context.save();
  context.globalAlpha = Math.min(0.3 + strength, 1);
  context.beginPath();
  context.moveTo(ax, ay);
  context.quadraticCurveTo((ax + bx) / 2 + (by - ay) / 6, (ay + by) / 2 - (bx - ax) / 6, bx, by);
  strokeOutlined(context, COUPLING_COLOUR, 0.5 + 3 * strength);
  context.fillStyle = COUPLING_COLOUR;
  context.beginPath();
  context.arc(ax, ay, 3, 0, 2 * Math.PI);
  context.arc(bx, by, 3, 0, 2 * Math.PI);
  context.fill();
  context.restore();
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

/** Stroke a path, by default the current one, with a dark edge, so that it shows on any colour. */
function strokeOutlined(context, colour, width, ...path) {
  context.strokeStyle = "rgba(0, 0, 0, 0.65)";
  context.lineWidth = width + 2;
  context.stroke(...path);
  context.strokeStyle = colour;
  context.lineWidth = width;
  context.stroke(...path);
}
