// The followed regions on the brain: where they are, and which of them are coupled.

import { byId, decodeArray, setText } from "./dom.js";
import { readableName } from "./names.js";

// Chosen, not fitted
const MIN_DRAWN_COUPLING = 0.2;
const MAX_LINKS = 10; // more would hide the map

/** The `voxels` and the `centre` in mm of each region of a `grid` message, by name. */
export function readFollowed(message) {
  const positions = decodeArray(message.positions_mm, Float32Array);
  const entries = (message.followed ?? []).map((region) => {
    const voxels = decodeArray(region.voxels, Uint32Array);
    const mean = (axis) => voxels.reduce((sum, voxel) => sum + positions[3 * voxel + axis], 0) / voxels.length;
    return [region.name, { voxels, centre: [0, 1, 2].map(mean) }];
  });
  return new Map(entries);
}

/** The strongest pairs of a `connectivity` message, as a brain draws them. The legend names the strongest. */
export function couplingLinks(message, followed) {
  const key = byId("coupling-key");
  key.hidden = !message;
  if (!message) return [];
  const { regions, coupling } = message;
  const pairs = regions.flatMap((first, i) => regions.slice(i + 1).map((second) => [first, second]));
  const strongest = pairs
    .map((names, i) => ({ names, strength: coupling[i] }))
    .filter(({ names, strength }) => strength >= MIN_DRAWN_COUPLING && names.every((name) => followed.has(name)))
    .sort((a, b) => b.strength - a.strength);
  const [top] = strongest;
  const count = strongest.length > MAX_LINKS ? ` (${MAX_LINKS} strongest of ${pairs.length} pairs)` : "";
  const absence = `No coupling of ${MIN_DRAWN_COUPLING} or more`;
  setText(key, top ? `Coupling up to ${top.strength.toFixed(2)}${count}` : absence);
  key.title = top ? top.names.map(readableName).join(" and ") : "";
  return strongest
    .slice(0, MAX_LINKS)
    .map(({ names, strength }) => ({ ends: names.map((name) => followed.get(name).centre), strength }));
}
