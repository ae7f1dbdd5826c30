// Places as people say them. Messages and settings keep the atlas's codes. viewer/anatomy.py has the same table.

// The atlas's regions and the lobes. A code is its name without the spaces.
const PLAIN_NAMES =
  "caudal anterior cingulate, caudal middle frontal, cuneus, entorhinal, fusiform, inferior parietal, " +
  "inferior temporal, isthmus cingulate, lateral occipital, lateral orbitofrontal, lingual, " +
  "medial orbitofrontal, middle temporal, parahippocampal, paracentral, pars opercularis, pars orbitalis, " +
  "pars triangularis, pericalcarine, postcentral, posterior cingulate, precentral, precuneus, " +
  "rostral anterior cingulate, rostral middle frontal, superior frontal, superior parietal, superior temporal, " +
  "supramarginal, frontal pole, temporal pole, transverse temporal, insula, caudate, putamen, pallidum, " +
  "hippocampus, amygdala, frontal, parietal, temporal, occipital, sensorimotor, visual, auditory";
const NAMES = new Map([
  ...PLAIN_NAMES.split(", ").map((name) => [name.replaceAll(" ", ""), name]),
  ["bankssts", "superior temporal sulcus"],
  ["thalamusproper", "thalamus"],
  ["accumbensarea", "accumbens"],
]);
const SIDES = new Map([
  ["-lh", "Left"],
  ["-rh", "Right"],
]);

/** "Left rostral middle frontal" for "rostralmiddlefrontal-lh". Any other text, such as a user's own name, stays. */
export function readableName(code) {
  const sphere = code.match(/^([a-z]+-[lr]h)@(-?\d+),(-?\d+),(-?\d+)$/); // a region that was added in the live view
  if (sphere) return `${readableName(sphere[1])} (${sphere.slice(2).join(", ")})`;
  if (NAMES.has(code)) return NAMES.get(code).replace(/^./, (first) => first.toUpperCase());
  const name = NAMES.get(code.slice(0, -3));
  const side = SIDES.get(code.slice(-3));
  return name && side ? `${side} ${name}` : code;
}
