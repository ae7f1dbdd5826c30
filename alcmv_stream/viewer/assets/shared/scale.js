// Colour scales. Warm colour is kept for scores above the threshold, and teal shows the shape of what is below.

import { FAINT, INK, figures, freshContext } from "./dom.js";

// Samples of Inferno (van der Walt and Smith, CC0). Its lightness rises steadily, also for colour-blind viewers.
const WARM = [0x62146e, 0x87216b, 0xab2f5e, 0xcc4248, 0xe75e2e, 0xf78410, 0xfcae12, 0xf5db4c, 0xfcffa4];
const COOL = [0x1d4f9c, 0x2b7bd4, 0x56b4e9, 0xc4ecff];
const ORANGE = [0x8a3d06, 0xd0690c, 0xf7a233, 0xffe7ad];
const TEAL = [0x14606b, 0x1f9ea6, 0x6fdbdb]; // not blue, which means a fall
const GREY = [0x56637f, 0x9fb0d0];

/** Red, green, blue and alpha, each 0 to 255, at a `fraction` of the way along the colours `stops`. */
function sampleColourMap(stops, fraction, opacity) {
  const at = Math.min(Math.max(fraction, 0), 1) * (stops.length - 1);
  const low = Math.min(Math.floor(at), stops.length - 2);
  const channel = (shift) => {
    const a = (stops[low] >> shift) & 255;
    const b = (stops[low + 1] >> shift) & 255;
    return a + (b - a) * (at - low);
  };
  return [channel(16), channel(8), channel(0), 255 * Math.min(opacity, 0.96)];
}

/** A look-up `table` of 256 colours from `low` to `high`. `ticks` are pairs of a value and its label. */
class ColourScale {
  constructor(low, high, ticks, colourOf) {
    Object.assign(this, { low, high, ticks });
    this.table = new Uint8ClampedArray(4 * 256);
    for (let i = 0; i < 256; i++) this.table.set(colourOf(low + ((high - low) * i) / 255), 4 * i);
  }
}

/** Scores up to `peak`. A map that is not `trusted` stays grey throughout. */
export function scoreScale(peak, threshold, trusted = true) {
  // A window with few samples has a threshold far above any score, which must not set the scale.
  const high = Math.max(peak, Math.min(1.5 * threshold, 1.5 * peak)) || 1;
  const warmFrom = trusted ? threshold : Infinity;
  const ticks = [
    [0, "0"],
    [high, figures(high)],
  ];
  if (warmFrom > 0 && warmFrom <= high) ticks.unshift([threshold, `${figures(threshold)} threshold`]);
  const tealTo = Math.min(warmFrom, high);
  const backgroundLevel = Math.min(Math.max(1, tealTo / 4), tealTo / 1.3); // background scores about 1
  const warmOpacity = Math.min(1, (1.5 * tealTo) / high) ** 2; // beside a strong source, what is weak fades
  const tealOpacity = Math.min(1, tealTo / peak) ** 4;
  const scale = new ColourScale(0, high, ticks, (score) => {
    if (score < warmFrom) {
      const fraction = Math.max((score - backgroundLevel) / (tealTo - backgroundLevel), 0);
      return sampleColourMap(trusted ? TEAL : GREY, 0.8 * fraction, 1.2 * fraction ** 1.3 * tealOpacity);
    }
    const fraction = (score - warmFrom) / (high - warmFrom || 1);
    return sampleColourMap(WARM, fraction, 0.15 + 0.7 * warmOpacity + 1.4 * fraction);
  });
  return Object.assign(scale, { threshold: Math.min(warmFrom, (backgroundLevel + tealTo) / 2) });
}

/** A mean over time, from its median up. No threshold applies to it: it is warm if it holds a finding. */
export function meanScale(maps, warm) {
  const sorted = maps.map((values) => values.slice().sort());
  const low = Math.min(...sorted.map((values) => values[values.length >> 1]));
  const high = Math.max(1.3 * low, ...sorted.map((values) => values.at(-1))) || 1;
  const ticks = [low, high].map((value) => [value, figures(value)]);
  const scale = new ColourScale(low, high, ticks, (score) => {
    const fraction = (score - low) / (high - low);
    return sampleColourMap(warm ? WARM : TEAL, fraction, 2 * fraction - 0.3);
  });
  return Object.assign(scale, { threshold: low + (high - low) / 4 });
}

/** Changes of up to `limit` per cent, either way. */
export function changeScale(limit) {
  const ticks = [-limit, limit, 0].map((value) => [value, `${value > 0 ? "+" : ""}${value} %`]);
  return new ColourScale(-limit, limit, ticks, (change) => {
    const fraction = Math.abs(change) / limit;
    return sampleColourMap(change < 0 ? COOL : ORANGE, fraction, 1.8 * fraction - 0.1);
  });
}

export function drawColourBar(canvas, scale) {
  const { context, width } = freshContext(canvas);
  if (!scale) return;
  context.fillStyle = "#474747"; // the brain that the colours lie on
  context.fillRect(0, 2, width, 10);
  const gradient = context.createLinearGradient(0, 0, width, 0);
  for (let i = 0; i < 256; i++) {
    const [red, green, blue, opacity] = scale.table.subarray(4 * i, 4 * i + 4);
    gradient.addColorStop(i / 255, `rgba(${red},${green},${blue},${opacity / 255})`);
  }
  context.fillStyle = gradient;
  context.fillRect(0, 2, width, 10);
  const occupied = [];
  for (const [value, text] of scale.ticks) {
    const x = ((value - scale.low) / (scale.high - scale.low)) * (width - 1);
    const textWidth = context.measureText(text).width;
    const left = Math.min(Math.max(x - textWidth / 2, 0), width - textWidth);
    if (occupied.some(([from, to]) => left < to + 6 && left + textWidth > from - 6)) continue;
    occupied.push([left, left + textWidth]);
    context.fillStyle = INK;
    context.fillRect(x, 0, 1, 15);
    context.fillStyle = FAINT;
    context.fillText(text, left, 24);
  }
}
