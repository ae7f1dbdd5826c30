// Elements, canvases and number formats. Text enters a page only as text nodes, so that no name can become markup.

import { readableName } from "./names.js";

export const INK = "#e8ecf4";
export const FAINT = "#939db2";
export const FONT = 'system-ui, -apple-system, "Segoe UI", "Liberation Sans", sans-serif';

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

export function tableRow(className, cells) {
  return element("tr", className, ...cells.map((cell) => element("td", "", cell)));
}

/** Change a node's text only if it differs, so that a selection in it survives. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** A cleared context that draws in CSS pixels, and the canvas's size in them. */
export function freshContext(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const ratio = window.devicePixelRatio;
  if (canvas.width !== Math.round(width * ratio)) canvas.width = Math.round(width * ratio);
  if (canvas.height !== Math.round(height * ratio)) canvas.height = Math.round(height * ratio);
  const context = canvas.getContext("2d");
  context.setTransform(ratio, 0, 0, ratio, 0, 0);
  context.clearRect(0, 0, width, height);
  context.font = `12px ${FONT}`;
  context.textBaseline = "middle";
  return { context, width, height };
}

/** Base64 text as a typed array. */
export function decodeArray(text, Type) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  return new Type(bytes.buffer);
}

/** A number to `digits` significant figures, with an exponent only if it is very large or very small. */
export function figures(value, digits = 3) {
  const size = Math.abs(value);
  if (size >= 1e6 || (size > 0 && size < 1e-3)) return value.toExponential(1);
  return size >= 10 ** (digits - 1) ? value.toFixed(0) : value.toPrecision(digits);
}

export const percent = (fraction) => `${Math.round(100 * fraction)} %`;

export const millimetres = (position) => position.map((mm) => Math.round(mm)).join(", ");

/** A source's `radius_mm`, which is 0 where the method gives none. */
export const radiusText = (mm) => (mm ? `${Math.round(mm)}` : "–");

/** A region's readable name, or the position where the head model names no regions. */
export const placeName = ({ region, mni_mm }) =>
  region === "unknown" ? `${millimetres(mni_mm)} mm` : readableName(region);

/** The name of a coordinate frame, from the `space` of a message. */
export const frameName = (space) => ({ mni: "MNI", mri: "MRI" })[space] ?? space;

/** The largest absolute value, ignoring NaN. */
export const maxAbs = (values) => values.reduce((max, value) => (Math.abs(value) > max ? Math.abs(value) : max), 0);

/** The smallest of 1, 2, 5, 10, 20, ... that is at least `value`. */
export function roundUp(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * ([1, 2, 5].find((step) => step * decade >= value) ?? 10);
}
