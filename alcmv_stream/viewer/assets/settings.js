// Settings in words and units. Each keeps its own name, so that it can be looked up and written in a file.

const SETTING_UNITS = {
  window: "s",
  history: "s",
  dwell: "s",
  block: "s",
  rest: "s",
  closing: "s",
  grid: "mm",
  separation: "mm",
  radius: "mm",
  sfreq: "Hz",
  delay: "s",
  lead: "s",
  interval: "s",
  amplifier_delay: "s",
  phase: "degrees",
  max_sd: "degrees",
};
const MAX_REGION_SECTIONS = 6; // more regions, as of the whole atlas, share a section where their settings are alike
const formatBand = ([low, high]) => `${low} to ${high} Hz`;
const formatFraction = (fraction) => `${Math.round(100 * fraction)} %`;
const formatArtifactLimit = (limit) => (limit ? `up to ${limit} × usual` : "no limit");
const SETTING_FORMATS = {
  band: formatBand,
  inhibit: (bands) => bands.map(formatBand).join(", "),
  baseline: (value) => (Number.isFinite(Number(value)) ? `${Number(value)} s` : value),
  cy: (samples) => `${samples} samples an update`,
  top: (count) => `${count} ${count === 1 ? "source" : "sources"}`,
  notch: (frequencies) => `${frequencies.join(", ")} Hz`,
  rate: formatFraction,
  inhibit_rate: formatFraction,
  muscle: formatArtifactLimit,
  eyes: (value) => (typeof value === "number" ? formatArtifactLimit(value) : value),
  mni_mm: (position) => `${position.join(", ")} mm`,
};

function formatSetting(name, value) {
  if (Object.hasOwn(SETTING_FORMATS, name)) return SETTING_FORMATS[name](value);
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (typeof value === "object")
    return Object.values(value)
      .map((part) => formatSetting("", part))
      .join(", ");
  return Object.hasOwn(SETTING_UNITS, name) ? `${value} ${SETTING_UNITS[name]}` : `${value}`;
}

const isTable = (value) => typeof value === "object" && !Array.isArray(value);

/** One nameless entry for all regions that are an atlas name and have the same other settings. */
function joinAlike(regions) {
  const joined = new Map();
  for (const { name, atlas, ...rest } of regions) {
    const isPlain = atlas?.length === 1 && atlas[0] === name;
    const key = isPlain ? JSON.stringify(rest) : name;
    if (joined.has(key)) joined.get(key).atlas.push(name);
    else joined.set(key, { name: isPlain ? "" : name, atlas: [...(atlas ?? [])], ...rest });
  }
  return [...joined.values()];
}

/** Pairs of a title and its rows of [name, text]: the main table, then each region and each other table. */
export function formatSettings(settings) {
  const { version, regions = [], ...rest } = settings;
  const rows = (table) =>
    Object.entries(table)
      .filter(([, value]) => !isTable(value) && value.length !== 0)
      .map(([name, value]) => [name, formatSetting(name, value)]);
  const regionSection = ({ name, radius, ...region }) => [
    name ? `Region ${name}` : "Regions",
    rows(region.mni_mm ? { ...region, radius } : region),
  ];
  const tables = Object.entries(rest).filter(([, value]) => value && isTable(value));
  return [
    ["", rows(rest)],
    ...(regions.length > MAX_REGION_SECTIONS ? joinAlike(regions) : regions).map(regionSection),
    ...tables.map(([name, table]) => [name[0].toUpperCase() + name.slice(1), rows(table)]),
  ];
}
