// The live page's text: the state, the status, the list of sources and the decoder.

import { byId, element, figures, frameName, millimetres, percent, placeName } from "./dom.js";
import { radiusText, setText, tableRow } from "./dom.js";
import { readableName } from "./names.js";
import { partnerOf } from "./verdict.js";

// For each state: its name on the page, and the advice under it.
const STATES = {
  running: ["Live", ""],
  connecting: ["Connecting", ""],
  priming: ["Starting", "The stream is attached. The first samples are being collected."],
  waiting: ["Waiting", "There is no EEG stream yet. Start the amplifier's LSL software."],
  stalled: ["Stalled", "The amplifier has stopped sending. Check its battery, its link and its software."],
  absent: ["Disconnected", "The service does not answer. This page carries on when it is back."],
  disconnected: ["Disconnected", "The viewer has stopped. This page reconnects when it is back."],
};

const METER_FULL_SCALE_UV = { muscle: 20, eyes: 100 };

/** The service quotes regions by their codes. */
const withReadableNames = (text) => text.replace(/'([a-z]+-[lr]h)'/g, (_, code) => `'${readableName(code)}'`);

export function showState(state) {
  if (document.body.dataset.state === state) return;
  const [word, advice] = STATES[state] ?? [state, ""];
  document.body.dataset.state = state;
  document.title = `${word} · alcmv-stream`;
  setText(byId("state"), word);
  setText(byId("veil-word"), word);
  setText(byId("veil-advice"), advice);
}

export function showStatus(status, meta, running) {
  const band = meta?.settings.band;
  const about = meta && [`${meta.channels.length} electrodes`, meta.method, band && `${band.join("–")} Hz`];
  setText(byId("stream"), status?.stream ?? "");
  setText(byId("about"), status && about ? about.filter(Boolean).join(" · ") : "");
  const { p50, p99 } = (running && status.latency_ms) || {};
  setText(byId("latency"), p50 ? `${figures(p50, 2)} ms, p99 ${figures(p99, 2)}` : "–");
  setText(byId("rate"), running && status.measured_sfreq ? `${status.measured_sfreq.toFixed(1)} Hz` : "–");
  for (const [id, count] of [
    ["dropped", status?.dropped_samples],
    ["gaps", status?.gaps],
  ]) {
    setText(byId(id), `${count ?? "–"}`);
    byId(id).classList.toggle("alert", count > 0);
  }
  for (const [id, fullScale] of Object.entries(METER_FULL_SCALE_UV)) {
    const microvolts = running ? status[`${id}_uv`] : undefined;
    setText(byId(id), microvolts === undefined ? "–" : `${microvolts.toFixed(microvolts < 10 ? 1 : 0)} µV`);
    byId(`${id}-bar`).style.width = `${Math.min((100 * (microvolts ?? 0)) / fullScale, 100)}%`;
    byId(`${id}-bar`).classList.toggle("high", microvolts > fullScale / 2);
  }
  const trigger = status?.trigger;
  byId("trigger-status").hidden = !trigger;
  setText(byId("triggers"), trigger ? `${trigger.fired} sent${trigger.late ? `, ${trigger.late} too late` : ""}` : "");
  // That triggers come too late is among the warnings.
  const reason = trigger?.reason && trigger.state !== "late" ? `No triggers now. ${trigger.reason}` : "";
  setText(byId("trigger-reason"), reason);
  byId("trigger-reason").title = reason;
  setText(byId("warnings"), withReadableNames((status?.warnings ?? []).join("\n")));
}

/** `colourOf` gives the colour of a source's lane, if it has one. */
export function showSources(update, space, colourOf) {
  setText(byId("frame"), `${frameName(space)} mm`);
  const sources = update?.sources ?? [];
  const rows = sources.map((source, i) => {
    const isFinding = update.warm && source.significant;
    const row = tableRow(isFinding ? "finding" : "background", [
      `${i + 1}`,
      source.region === "unknown" ? "–" : placeName(source),
      millimetres(source.mni_mm),
      radiusText(source.radius_mm),
      figures(source.score),
    ]);
    row.title = `${source.region}, id ${source.id}`;
    row.classList.toggle("paired", isFinding && Boolean(partnerOf(source, sources)));
    if (isFinding) row.firstChild.style.color = colourOf(source) ?? "inherit";
    return row;
  });
  byId("sources").replaceChildren(...rows);
}

export function showDecision(decision, hasDecoder) {
  byId("decoder").hidden = !decision && !hasDecoder;
  const bars = Object.entries(decision?.probabilities ?? {}).map(([label, probability]) => {
    const fill = element("i");
    fill.style.width = `${100 * probability}%`;
    const parts = [element("span", "", label), element("span", "bar", fill), element("span", "", percent(probability))];
    return element("div", label === decision.label ? "class chosen" : "class", ...parts);
  });
  byId("classes").replaceChildren(...(bars.length ? bars : [element("p", "", "No decision")]));
}
