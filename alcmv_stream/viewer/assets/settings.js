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
};
const formatBand = ([low, high]) => `${low} to ${high} Hz`;
const formatFraction = (fraction) => `${Math.round(100 * fraction)} %`;
const formatArtifactLimit = (limit) => (limit ? `up to ${limit} × usual` : "no limit");
const SETTING_FORMATS = {
  band: formatBand,
  inhibit: (bands) => bands.map(formatBand).join(", "),
  baseline: (value) => (Number.isFinite(Number(value)) ? `${Number(value)} s` : value),
  cy: (samples) => `${samples} samples an update`,
  top: (count) => `${count} ${count === 1 ? "source" : "sources"}`,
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

/** Pairs of a title and its rows of [name, text]: the main table, then each region and each other table. */
export function formatSettings(settings) {
  const { version, regions = [], ...rest } = settings;
  const rows = (table) =>
    Object.entries(table)
      .filter(([, value]) => !isTable(value) && value.length !== 0)
      .map(([name, value]) => [name, formatSetting(name, value)]);
  const regionSection = ({ name, radius, ...region }) => [
    `Region ${name}`,
    rows(region.mni_mm ? { ...region, radius } : region),
  ];
  const tables = Object.entries(rest).filter(([, value]) => value && isTable(value));
  return [
    ["", rows(rest)],
    ...regions.map(regionSection),
    ...tables.map(([name, table]) => [name[0].toUpperCase() + name.slice(1), rows(table)]),
  ];
}
