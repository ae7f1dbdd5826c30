// The live page's scrolling plots.

import { FAINT, INK, byId, figures, placeName, setText } from "./dom.js";
import { HISTORY_S } from "./feed.js";
import { LANE_COLOURS, drawLanes, momentLane } from "./lanes.js";
import { readableName } from "./names.js";

const MAX_SOURCE_LANES = 3;
const MAX_OTHER_REGIONS = 6;
const ATLAS_SIZE = 20; // of so many regions or more, the first few are of no more interest than the rest
const LANE_HOLD_S = 3; // as long as the service keeps an absent source's id
const NO_OCCUPANT = { id: null, significantAt: -Infinity };
const REGION_COLOURS = ["#2fc79b", "#dd8fbb", "#a6d854", "#8da0ff", "#ec7a2c", "#7fe3e3"];
const ENVELOPE_COLOUR = "rgba(232, 236, 244, 0.75)";
const ARTIFACT_COLOUR = "rgba(255, 138, 76, 0.22)";
const REWARD_COLOUR = "rgba(47, 199, 155, 0.25)";

/** The stretches of time over which messages, one every `period` seconds, passed a test. */
function spansWhere(messages, test, period, colour) {
  const spans = [];
  for (const { t } of messages.filter(test)) {
    if (t - spans.at(-1)?.to < 2.5 * period) spans.at(-1).to = t;
    else spans.push({ from: t - period, to: t, colour });
  }
  return spans;
}

/** The lane whose source is not significant now, and has not been for longest, or -1. */
function longestQuiet(occupants, sources) {
  const quiet = occupants.filter(({ id }) => !sources.some((source) => source.id === id && source.significant));
  return occupants.indexOf(quiet.sort((a, b) => a.significantAt - b.significantAt)[0]);
}

/** Gives each source a lane, which it keeps for as long as its `id` lasts, whatever its rank. */
export class SourceLanes {
  #occupants = []; // by lane: {id, significantAt}

  /** Take the next `sources` message, and note in it which source each lane shows. */
  assign(update, nLanes) {
    const { t, warm } = update;
    // A service of the first release gives no ids, and its sources are told apart by rank.
    const sources = update.sources.map((source, rank) => ({ id: rank, ...source }));
    const occupants = Array.from({ length: nLanes }, (_, lane) => this.#occupants[lane] ?? NO_OCCUPANT);
    const secondsSince = (time) => Math.abs(t - time);
    for (const { id, significant } of sources) {
      const isFinding = warm && significant;
      let lane = occupants.findIndex((occupant) => occupant.id === id);
      if (lane < 0) {
        // A lane waits for a source that was significant lately. A finding displaces background, and the
        // headline's source also one that is not significant now.
        const isPresent = (occupant) => sources.some((source) => source.id === occupant.id);
        const isFree = (occupant) => secondsSince(occupant.significantAt) > LANE_HOLD_S;
        lane = occupants.findIndex((occupant) => isFree(occupant) && (isFinding || !isPresent(occupant)));
        if (lane < 0 && isFinding && id === sources[0].id) lane = longestQuiet(occupants, sources);
        if (lane < 0) continue;
        occupants[lane] = { id, significantAt: -Infinity };
      }
      if (isFinding) occupants[lane].significantAt = t;
    }
    this.#occupants = occupants;
    update.lanes = occupants.map(({ id }) => sources.find((source) => source.id === id));
  }

  colourOf({ id }) {
    return LANE_COLOURS[this.#occupants.findIndex((occupant) => occupant.id === id)];
  }
}

/** Fewer where regions need the room. */
export const countSourceLanes = (meta) =>
  Math.min(meta?.settings.top ?? MAX_SOURCE_LANES, meta?.settings.regions?.length ? 2 : MAX_SOURCE_LANES);

/** The regions that have a lane and an outline, each with its colour. Those of the page or a protocol always do. */
export function shownRegions(meta, added = []) {
  const { regions = [], feedback, trigger } = meta?.settings ?? {};
  const chosen = [...added, trigger?.region, feedback?.region, feedback?.against];
  const first = regions.filter(({ name }) => chosen.includes(name));
  const nOthers = regions.length < ATLAS_SIZE ? MAX_OTHER_REGIONS : 0;
  const others = regions.filter((region) => !first.includes(region)).slice(0, nOthers);
  const shown = regions.filter((region) => first.includes(region) || others.includes(region));
  return shown.map((region, i) => ({ ...region, colour: REGION_COLOURS[i % REGION_COLOURS.length] }));
}

/** What an earlier source of this lane did is faint, and the line breaks where the source changed. */
function sourceLane(updates, lane, step) {
  const current = updates.at(-1)?.lanes[lane];
  const lastFinding = updates.findLast(({ warm, lanes }) => warm && lanes[lane]?.significant)?.lanes[lane];
  const named = lastFinding && (!current || current.id === lastFinding.id) ? lastFinding : undefined;
  let previousId;
  const segments = updates.flatMap(({ t, warm, artifact, lanes: { [lane]: source } }) => {
    if (!source) return [];
    const values = source.id === previousId ? source.moment_nam : [NaN, ...source.moment_nam];
    previousId = source.id;
    return { t, step, artifact, values, faint: !(warm && source.significant && source.id === named?.id) };
  });
  const title = named ? `Source: ${placeName(named)}` : "Background";
  return { ...momentLane(title, LANE_COLOURS[lane], segments), colour: named ? LANE_COLOURS[lane] : FAINT };
}

/** A region's time course, between its envelope and that envelope's mirror image, with its triggers. */
function regionLane({ name, colour }, history, step, updateStep) {
  const samples = history.regions.flatMap(({ t, regions }) => {
    const region = regions.find((each) => each.name === name);
    return region ? { t, region } : [];
  });
  const segments = samples.map(({ t, region }) => ({ t, step, values: region.moment_nam }));
  const lane = momentLane(readableName(name), colour, segments);
  const envelope = (sign) =>
    samples.map(({ t, region }) => ({ t, step: updateStep, values: [sign * region.envelope_nam] }));
  lane.lines.push(...[1, -1].map((sign) => ({ colour: ENVELOPE_COLOUR, segments: envelope(sign) })));
  const triggers = history.trigger.filter((trigger) => trigger.region === name);
  const spans = triggers.map(({ t }) => ({ from: t - 0.006, to: t + 0.006, colour: "#fff" }));
  const now = samples.at(-1)?.region.envelope_nam;
  const detail = now === undefined ? lane.detail : `${lane.detail} · envelope ${figures(now, 2)}`;
  return { ...lane, colour, detail, spans };
}

/** A change from the live view is a marker of JSON, which is put in words. */
function markerLabel(label) {
  const [, key, value] = label.match(/^settings\/\{"(\w+)": (.*)\}$/) ?? [];
  if (key === "band") return "New band";
  if (key === "baseline") return value === "null" ? "Baseline dropped" : "Baseline begins";
  return { add_region: "Region added", drop_region: "Region dropped" }[key] ?? label;
}

export function drawTraces({ history, latest: { meta, sources: update } }, regions) {
  const canvas = byId("traces");
  if (!meta || !update) return drawLanes(canvas, { lanes: [] });
  const step = 1 / meta.sfreq;
  const lanes = [
    ...update.lanes.map((_, lane) => sourceLane(history.sources, lane, step)),
    ...regions.map((region) => regionLane(region, history, step, meta.cy * step)),
  ];
  const nFollowed = meta.settings.regions?.length ?? 0;
  const note = `${regions.length} of ${nFollowed} regions are drawn`;
  setText(byId("traces-note"), regions.length < nFollowed ? note : "");
  byId("below").style.setProperty("--lanes", lanes.length);
  drawLanes(canvas, {
    lanes,
    from: update.t - HISTORY_S,
    to: update.t,
    origin: update.t,
    gutter: 270,
    markers: history.marker.map(({ t, label }) => ({ t, label: markerLabel(label) })),
    spans: spansWhere(history.sources, (each) => each.artifact, meta.cy * step, ARTIFACT_COLOUR),
  });
}

export function drawFeedback(feed) {
  const { meta } = feed.latest;
  const current = feed.fresh("feedback");
  byId("feedback").hidden = !current && !meta?.settings.feedback;
  byId("reward").hidden = !current?.reward;
  setText(byId("feedback-value"), current ? `${figures(current.value)} against ${figures(current.threshold)}` : "");
  if (!current || !meta) return drawLanes(byId("feedback-plot"), { lanes: [] });
  const messages = feed.history.feedback;
  const step = meta.cy / meta.sfreq;
  const line = (field) => messages.map((message) => ({ t: message.t, step, values: [message[field]] }));
  const all = messages.flatMap(({ value, threshold }) => [value, threshold]);
  const low = Math.min(...all);
  const high = Math.max(...all);
  const margin = 0.1 * (high - low) || 1;
  const lane = {
    range: [low - margin, high + margin],
    spans: spansWhere(messages, (message) => message.reward, step, REWARD_COLOUR),
    lines: [
      { colour: INK, dashed: true, segments: line("threshold") },
      { colour: LANE_COLOURS[2], segments: line("value") },
    ],
  };
  drawLanes(byId("feedback-plot"), {
    lanes: [lane],
    from: current.t - HISTORY_S,
    to: current.t,
    origin: current.t,
    gutter: 0,
  });
}
