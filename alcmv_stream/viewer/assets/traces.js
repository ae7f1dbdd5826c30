// The live page's scrolling plots.

import { INK, byId, figures, placeName, setText } from "./dom.js";
import { HISTORY_S } from "./feed.js";
import { LANE_COLOURS, drawLanes, momentLane } from "./lanes.js";

const MAX_SOURCE_LANES = 3;
const MIN_LANE_HEIGHT = 16; // pixels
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

export function drawTraces({ history, latest: { meta, sources: update, regions } }) {
  const canvas = byId("traces");
  if (!meta || !update) return drawLanes(canvas, { lanes: [] });
  const step = 1 / meta.sfreq;
  const followed = regions?.regions ?? [];
  const lanes = [];
  const nSourceLanes = Math.min(meta.settings.top, followed.length > 1 ? 2 : MAX_SOURCE_LANES);
  for (let rank = 0; rank < nSourceLanes; rank++) {
    const segments = history.sources.flatMap(({ t, warm, artifact, sources: { [rank]: source } }) =>
      source ? { t, step, artifact, values: source.moment_nam, faint: !(warm && source.significant) } : [],
    );
    const current = update.sources[rank];
    const name = current && update.warm && current.significant ? placeName(current) : "background";
    lanes.push(momentLane(`${rank + 1}  ${name}`, LANE_COLOURS[rank], segments));
  }
  const nFreeLanes = Math.floor(canvas.clientHeight / MIN_LANE_HEIGHT) - 2 - lanes.length;
  const shown = followed.slice(0, Math.max(nFreeLanes, 1));
  shown.forEach(({ name }, i) => {
    const segments = history.regions.flatMap(({ t, regions: { [i]: region } }) =>
      region?.name === name ? { t, step, values: region.moment_nam } : [],
    );
    lanes.push(momentLane(name, LANE_COLOURS[(MAX_SOURCE_LANES + i) % LANE_COLOURS.length], segments));
  });
  setText(
    byId("traces-note"),
    shown.length < followed.length ? `${shown.length} of ${followed.length} regions fit` : "",
  );
  const spans = spansWhere(history.sources, (each) => each.artifact, meta.cy * step, ARTIFACT_COLOUR);
  drawLanes(canvas, {
    lanes,
    from: update.t - HISTORY_S,
    to: update.t,
    origin: update.t,
    markers: history.marker,
    spans,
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
