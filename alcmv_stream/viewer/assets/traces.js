// The live page's scrolling plots.

import { INK, byId, figures, placeName, setText } from "./dom.js";
import { HISTORY } from "./feed.js";
import { LANE_COLOURS, drawLanes, momentLane } from "./lanes.js";

const SOURCE_LANES = 3;
const LOWEST_LANE = 16; // pixels
const ARTIFACT = "rgba(255, 138, 76, 0.22)";
const REWARD = "rgba(47, 199, 155, 0.25)";

/** The stretches of time over which messages, one every `period` seconds, passed a test. */
function spansOf(messages, test, period, colour) {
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
  for (let rank = 0; rank < Math.min(meta.settings.top, followed.length > 1 ? 2 : SOURCE_LANES); rank++) {
    const pieces = history.sources.flatMap(({ t, warm, artifact, sources: { [rank]: source } }) =>
      source ? { t, step, artifact, values: source.moment_nam, faint: !(warm && source.significant) } : [],
    );
    const now = update.sources[rank];
    const name = now && update.warm && now.significant ? placeName(now) : "background";
    lanes.push(momentLane(`${rank + 1}  ${name}`, LANE_COLOURS[rank], pieces));
  }
  const shown = followed.slice(0, Math.max(Math.floor(canvas.clientHeight / LOWEST_LANE) - 2 - lanes.length, 1));
  shown.forEach(({ name }, i) => {
    const pieces = history.regions.flatMap(({ t, regions: { [i]: region } }) =>
      region?.name === name ? { t, step, values: region.moment_nam } : [],
    );
    lanes.push(momentLane(name, LANE_COLOURS[(SOURCE_LANES + i) % LANE_COLOURS.length], pieces));
  });
  setText(byId("traces-note"), shown.length < followed.length ? `${shown.length} of ${followed.length} regions fit` : "");
  const spans = spansOf(history.sources, (each) => each.artifact, meta.cy * step, ARTIFACT);
  drawLanes(canvas, { lanes, from: update.t - HISTORY, to: update.t, origin: update.t, markers: history.marker, spans });
}

export function drawFeedback(feed) {
  const { meta } = feed.latest;
  const now = feed.fresh("feedback");
  byId("feedback").hidden = !now && !meta?.settings.feedback;
  byId("reward").hidden = !now?.reward;
  setText(byId("feedback-value"), now ? `${figures(now.value)} against ${figures(now.threshold)}` : "");
  if (!now || !meta) return drawLanes(byId("feedback-plot"), { lanes: [] });
  const messages = feed.history.feedback;
  const step = meta.cy / meta.sfreq;
  const line = (field) => messages.map((message) => ({ t: message.t, step, values: [message[field]] }));
  const all = messages.flatMap(({ value, threshold }) => [value, threshold]);
  const [low, high] = [Math.min(...all), Math.max(...all)];
  const margin = 0.1 * (high - low) || 1;
  const lane = {
    range: [low - margin, high + margin],
    spans: spansOf(messages, (message) => message.reward, step, REWARD),
    lines: [
      { colour: INK, dashed: true, pieces: line("threshold") },
      { colour: LANE_COLOURS[2], pieces: line("value") },
    ],
  };
  drawLanes(byId("feedback-plot"), { lanes: [lane], from: now.t - HISTORY, to: now.t, origin: now.t, gutter: 0 });
}
