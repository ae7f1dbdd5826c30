// The cap from above. A bad electrode differs in shape and is named in words, not by colour alone.

import { byId, element, figures, setText } from "./dom.js";

const HEAD_CENTRE = [0, -17, 0]; // MNI mm
const RIM = (100 * Math.PI) / 180; // the angle from the vertex at which the head's outline is drawn

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

/** A position flattened so that distance from the middle is the angle from the vertex. */
function flatten(position, centre) {
  const [x, y, z] = position.map((mm, axis) => mm - centre[axis]);
  const radius = (100 * Math.atan2(Math.hypot(x, y), z)) / RIM;
  const bearing = Math.atan2(x, y);
  return [radius * Math.sin(bearing), -radius * Math.cos(bearing)];
}

function headCentre(grid) {
  if (!grid || grid.space === "mni") return HEAD_CENTRE;
  const sums = [0, 0, 0];
  grid.positions.forEach((mm, i) => (sums[i % 3] += mm / grid.count));
  return [sums[0], sums[1], sums[2] - 15];
}

export function drawElectrodes(electrodes, grid) {
  const centre = headCentre(grid);
  const points = electrodes.map((electrode) => flatten(electrode.mni_mm, centre));
  const size = Math.min(12, 66 / Math.sqrt(electrodes.length));
  const reach = Math.max(116, ...points.flat().map((value) => Math.abs(value) + size + 2));
  const marks = electrodes.map(({ name, state, rms_uv, mains_uv }, i) => {
    const [x, y] = points[i];
    const outline =
      state === "good"
        ? shape("circle", { cx: x, cy: y, r: size })
        : shape("rect", { x: x - size, y: y - size, width: 2 * size, height: 2 * size, rx: 2 });
    const tip = shape("title", {}, `${name}: ${state}, ${figures(rms_uv)} µV RMS, mains ${figures(mains_uv)} µV`);
    const short = name.length > 5 ? `${name.slice(0, 4)}…` : name;
    const label = size > 7 ? [shape("text", { x, y, "font-size": (size * 2.5) / Math.max(short.length, 3) }, short)] : [];
    return shape("g", { class: state === "good" ? "electrode" : "electrode bad" }, outline, ...label, tip);
  });
  const svg = byId("cap");
  svg.setAttribute("viewBox", `${-reach} -116 ${2 * reach} ${116 + reach}`);
  svg.replaceChildren(
    shape("path", { class: "head", d: "M-13-99 0-114 13-99M-99-16c-13-6-13 38 0 32M99-16c13-6 13 38 0 32" }),
    shape("circle", { class: "head", r: 100 }),
    shape("text", { class: "hand", x: -98, y: -92 }, "L"),
    shape("text", { class: "hand", x: 98, y: -92 }, "R"),
    ...marks,
  );
  const bad = electrodes.filter((electrode) => electrode.state !== "good");
  const count = electrodes.length;
  setText(byId("cap-count"), count ? `${count - bad.length} of ${count} good` : "");
  byId("cap-faults").replaceChildren(...bad.map(({ name, state }) => element("li", "", `${name} ${state}`)));
}
