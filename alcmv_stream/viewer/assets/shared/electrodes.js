// The cap from above. A bad electrode differs in shape and is named in words, not by colour alone.

import { byId, element, figures, setText } from "./dom.js";

const MNI_HEAD_CENTRE = [0, -17, 0]; // mm
const CENTRE_BELOW_BRAIN_MM = 15; // in a user's own head model, from the mean of the source positions
const OUTLINE_ANGLE = (100 * Math.PI) / 180; // from the vertex to the head's outline
const OUTLINE_RADIUS = 100; // SVG units
const NOSE_AND_EARS = "M-13-99 0-114 13-99M-99-16c-13-6-13 38 0 32M99-16c13-6 13 38 0 32";
const NOSE_TIP = 116; // SVG units above the centre

let drawnCap = "";

function svgElement(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

/** The azimuthal equidistant projection, as in a topographic map: the radius is the angle from the vertex. */
function projectElectrode(position, centre) {
  const [x, y, z] = position.map((mm, axis) => mm - centre[axis]);
  const radius = (OUTLINE_RADIUS * Math.atan2(Math.hypot(x, y), z)) / OUTLINE_ANGLE;
  const azimuth = Math.atan2(x, y);
  return [radius * Math.sin(azimuth), -radius * Math.cos(azimuth)];
}

function headCentre(grid) {
  if (!grid || grid.space === "mni") return MNI_HEAD_CENTRE;
  const mean = [0, 0, 0];
  grid.positions.forEach((mm, i) => (mean[i % 3] += mm / grid.count));
  return [mean[0], mean[1], mean[2] - CENTRE_BELOW_BRAIN_MM];
}

function electrodeSymbol({ name, state }, [x, y], radius) {
  const isGood = state === "good";
  const outline = isGood
    ? svgElement("circle", { cx: x, cy: y, r: radius })
    : svgElement("rect", { x: x - radius, y: y - radius, width: 2 * radius, height: 2 * radius, rx: 2 });
  const symbol = svgElement("g", { class: isGood ? "electrode" : "electrode bad", "data-name": name }, outline);
  if (radius > 7) {
    const label = name.length > 5 ? `${name.slice(0, 4)}…` : name;
    const fontSize = (radius * 2.5) / Math.max(label.length, 3);
    symbol.append(svgElement("text", { x, y, "font-size": fontSize }, label));
  }
  symbol.append(svgElement("title", {}));
  return symbol;
}

/**
 * Fill the page's #cap, #cap-count and #cap-faults.
 * @param {object[]} electrodes Those of a `status` message.
 * @param {object} [grid] From `readGrid`. It is needed only for a head model that is not in MNI space.
 */
export function drawElectrodes(electrodes, grid) {
  const svg = byId("cap");
  const centre = headCentre(grid);
  // New nodes would end a click or a tooltip, so they are made only when the picture changes.
  const picture = JSON.stringify([centre, electrodes.map(({ name, state, mni_mm }) => [name, state, mni_mm])]);
  if (picture !== drawnCap) drawCap(svg, electrodes, centre);
  drawnCap = picture;
  svg.querySelectorAll("title").forEach((title, i) => {
    const { name, state, rms_uv, mains_uv } = electrodes[i];
    setText(title, `${name}: ${state}, ${figures(rms_uv)} µV RMS, mains ${figures(mains_uv)} µV`);
  });
}

function drawCap(svg, electrodes, centre) {
  const nElectrodes = electrodes.length;
  const points = electrodes.map((electrode) => projectElectrode(electrode.mni_mm, centre));
  const radius = Math.min(12, 66 / Math.sqrt(nElectrodes));
  const extent = Math.max(NOSE_TIP, ...points.flat().map((value) => Math.abs(value) + radius + 2));
  svg.setAttribute("viewBox", `${-extent} ${-NOSE_TIP} ${2 * extent} ${NOSE_TIP + extent}`);
  svg.replaceChildren(
    svgElement("path", { class: "head", d: NOSE_AND_EARS }),
    svgElement("circle", { class: "head", r: OUTLINE_RADIUS }),
    svgElement("text", { class: "hand", x: -98, y: -92 }, "L"),
    svgElement("text", { class: "hand", x: 98, y: -92 }, "R"),
    ...electrodes.map((electrode, i) => electrodeSymbol(electrode, points[i], radius)),
  );
  const bad = electrodes.filter((electrode) => electrode.state !== "good");
  setText(byId("cap-count"), nElectrodes ? `${nElectrodes - bad.length} of ${nElectrodes} good` : "");
  byId("cap-faults").replaceChildren(...bad.map(({ name, state }) => element("li", "", `${name} ${state}`)));
}
