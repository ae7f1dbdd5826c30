// The practitioner's page: the cap, the timetable, the value, and the controls.

import { capVerdict } from "./capcheck.js";
import { Client } from "./client.js";
import { byId, figures, percent, setText } from "./dom.js";
import { EegView } from "./eeg.js";
import { drawElectrodes } from "./electrodes.js";
import { RecentPlot, drawTrend } from "./plot.js";
import { drawPeriods, formatDuration, guidance, rewardedShare } from "./timetable.js";

const VETO_NAMES = {
  signal: "no usable signal",
  artifact: "artifact",
  muscle: "muscle",
  eyes: "eyes",
  inhibit: "inhibit band",
};
const GAUGE_FULL_SCALE = 4; // times the usual amplitude
const MAX_STATUS_AGE = 3; // seconds
const REFUSAL_MS = 8000; // for which a refused command's reason is shown
const REFRESH_MS = 100;
const NOTE_PREVIEW = 40; // characters

const plot = new RecentPlot(byId("trace"));
new EegView(byId("eeg"));
const newest = {}; // the newest message of each topic, which outlasts the service
let shownRate; // the rate that the form was last filled with
let drawnTrend = ""; // what the chart of the whole visit was last drawn from
let inspecting = false; // the raw EEG is shown after the cap check too
let refusal = { text: "", until: 0 };

const handlers = {
  gauges: (message) => plot.add(message),
  status: ({ electrodes }) => drawElectrodes(electrodes, newest.region?.grid),
  about({ person, trainee, kind }) {
    setText(byId("person"), person);
    byId("open").href = trainee;
    byId("rate-form").hidden = kind === "source";
  },
  region({ name, picture }) {
    setText(byId("region-name"), name);
    Object.assign(byId("region"), { src: picture, hidden: false });
  },
  reports({ visit, visits }) {
    byId("report").hidden = !visit;
    byId("reports").hidden = !visits;
  },
};

const client = new Client({
  topics: ["status"],
  onMessage(message) {
    newest[message.topic] = message;
    handlers[message.topic]?.(message);
  },
});

function refresh() {
  const { progress, about, reports } = newest;
  const status = client.latest("status", MAX_STATUS_AGE);
  const inControl = client.connected && Boolean(client.role);
  const over = progress?.phase === "end";
  setText(byId("warnings"), currentWarnings(status, inControl, over).join("\n"));
  for (const control of document.querySelectorAll("#buttons button:not(.reading), main button, main input")) {
    control.disabled = !inControl || (over && Boolean(control.closest("#reward-card")));
  }
  if (!progress || !about) return;

  const cap = capVerdict(status);
  const finished = ["Finished", `You can close this page. The record is in ${reports?.folder}`];
  const [title, advice] = over && !inControl ? finished : guidance(progress, cap, reports);
  document.body.dataset.phase = progress.phase;
  setText(byId("about"), `${about.protocol} · ${progress.aim}`);
  setText(byId("alpha"), progress.alpha);
  setText(byId("phase"), title);
  setText(byId("advice"), advice);
  setText(byId("countdown"), progress.planned ? formatDuration(progress.left) : "");
  drawPeriods(progress);
  drawButtons(progress, cap.ready, status?.state === "running", inControl);
  drawEegCard(progress.phase);
  drawTraineeScreen(progress.screen);
  drawReward(progress, about);
  drawGauges(over ? null : client.latest("gauges"), about, progress.baseline);
  if (!over) plot.draw(progress.baseline);
  refreshTrend(progress);
}

/** The chart changes every few seconds at most, and drawing it takes time from the trainee's page. */
function refreshTrend(progress) {
  const canvas = byId("trend");
  const points = newest.trend?.points ?? [];
  const key = [points.length, progress.index, progress.baseline, canvas.clientWidth, canvas.clientHeight].join();
  if (key !== drawnTrend) drawTrend(canvas, points, progress);
  drawnTrend = key;
}

function currentWarnings(status, inControl, over) {
  const warnings = [];
  if (performance.now() < refusal.until) warnings.push(refusal.text);
  if (newest.reports?.fault) warnings.push(newest.reports.fault);
  if (over) return warnings;
  if (inControl) {
    warnings.push(...(status?.warnings ?? []));
  } else if (client.connected) {
    warnings.push("This address is out of date. Open the one that the command printed.");
  } else if (newest.progress) {
    warnings.push("There is no connection to the service. If it has ended, all that it recorded is kept.");
  }
  return warnings;
}

function drawButtons({ phase, screen }, capReady, hasEeg, inControl) {
  const waiting = phase === "check" || phase === "pause";
  const over = phase === "end";
  const visible = {
    start: waiting,
    pause: !waiting && !over,
    skip: phase !== "check" && !over,
    stop: !over,
    open: !over,
    screen: !over,
    finish: over && inControl,
  };
  for (const [id, isVisible] of Object.entries(visible)) byId(id).hidden = !isVisible;

  const start = byId("start");
  if (phase === "pause") setText(start, "Resume");
  else setText(start, hasEeg && !capReady ? "Start anyway" : "Start");
  if (phase === "check" && !hasEeg) start.disabled = true;
  start.classList.toggle("main", phase === "pause" || (capReady && screen.ready));
  byId("open").classList.toggle("main", capReady && !screen.open);
}

function drawEegCard(phase) {
  const optional = phase !== "check" && phase !== "end";
  byId("inspect").hidden = !optional;
  byId("inspect").setAttribute("aria-pressed", inspecting);
  byId("eeg-card").hidden = !(phase === "check" || (optional && inspecting));
}

function drawTraineeScreen({ open, ready, visible, sound }) {
  let state = `${visible ? "ready" : "out of sight"}, sound ${sound ? "on" : "off"}`;
  if (!ready) state = open ? "open, but not set up" : "not open";
  setText(byId("screen"), `Trainee's screen: ${state}`);
  byId("screen").classList.toggle("good", ready && visible);
}

function drawReward({ periods, index, rate, points }, about) {
  // The form follows the rate in force, but not on every refresh, which would undo what is being typed.
  if (rate !== shownRate) byId("rate").value = Number((100 * (rate ?? shownRate ?? about.rate)).toFixed(1));
  shownRate = rate;
  const blocks = periods.slice(0, index + 1).filter(({ phase }) => phase === "block");
  setText(byId("this-block"), rewardedShare(blocks.slice(-1)));
  setText(byId("all-blocks"), rewardedShare(blocks));
  setText(byId("points"), `${points}`);
  setText(byId("mode"), rate === null ? "the threshold is fixed" : `the threshold moves, to reward ${percent(rate)}`);
}

function drawGauges(gauges, about, baseline) {
  const format = (value) => (baseline ? `${Math.round((100 * value) / baseline)}` : figures(value));
  setText(byId("value"), gauges ? format(gauges.value) : "–");
  setText(byId("unit"), baseline ? "% of the baseline" : about.unit);
  setText(byId("threshold-label"), baseline ? "Threshold, % of the baseline" : `Threshold, ${about.unit}`);
  setText(byId("withheld"), VETO_NAMES[gauges?.withheld] ?? "");
  if (gauges) byId("threshold").placeholder = format(gauges.threshold);
  for (const name of ["muscle", "eyes"]) drawArtifactGauge(byId(name), gauges?.[name], about[name]);
}

/** `reading.ratio` and `limit` are multiples of the usual amplitude. A limit of 0 is none. */
function drawArtifactGauge(gauge, reading, limit) {
  const ratio = reading?.ratio ?? 0;
  const fullScale = Math.max(GAUGE_FULL_SCALE, 1.2 * limit);
  const position = (multiple) => `${100 * Math.min(multiple / fullScale, 1)}%`;
  gauge.querySelector("i").style.width = position(ratio);
  const limitMark = gauge.querySelector("u");
  limitMark.hidden = !limit;
  limitMark.title = "No reward beyond this";
  limitMark.style.left = position(limit);
  gauge.classList.toggle("over", limit > 0 && ratio > limit);
  setText(gauge.querySelector("output"), reading ? `${reading.uv.toFixed(1)} µV` : "–");
}

/** Returns whether the service carried the command out. */
async function send(command, fields) {
  try {
    await client.send(command, fields);
    refusal.until = 0;
    return true;
  } catch (error) {
    refusal = { text: error.message, until: performance.now() + REFUSAL_MS };
    return false;
  }
}

function sendThreshold() {
  const number = byId("threshold").valueAsNumber;
  if (newest.progress?.baseline) send("set_threshold_percent", { percent: number });
  else send("set_threshold", { threshold: number });
}

async function sendNote() {
  const text = byId("note").value;
  if (!(await send("note", { text }))) return;
  setText(byId("answer"), `Noted: ${text.slice(0, NOTE_PREVIEW)}${text.length > NOTE_PREVIEW ? "…" : ""}`);
  byId("note").value = "";
}

/** Show a report in a new tab. A page may not link to a file on the disk, and this works after the service has ended. */
function openReport(html) {
  // The tab inherits this page's content policy, which forbids a style element but allows a constructed style sheet.
  const [styleElement, css] = html.match(/<style>(.*?)<\/style>/s);
  const parsed = new DOMParser().parseFromString(html.replace(styleElement, ""), "text/html");
  const tab = window.open();
  const styles = new tab.CSSStyleSheet();
  styles.replaceSync(css);
  tab.document.adoptedStyleSheets = [styles];
  tab.document.title = parsed.title;
  tab.document.body = tab.document.adoptNode(parsed.body);
}

function onSubmit(id, action) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
}

for (const command of ["start", "pause", "skip", "finish"]) {
  // The second click of a double click would skip another period, or land on the button that took this one's place.
  byId(command).addEventListener("click", ({ detail: clicks }) => {
    if (clicks < 2) send(command);
  });
}
byId("report").addEventListener("click", () => openReport(newest.reports.visit));
byId("reports").addEventListener("click", () => openReport(newest.reports.visits));
byId("inspect").addEventListener("click", () => {
  inspecting = !inspecting;
  refresh();
  if (inspecting) byId("eeg-card").scrollIntoView({ block: "nearest" });
});
byId("stop").addEventListener("click", () => byId("sure").showModal());
byId("really").addEventListener("click", () => send("stop"));
byId("open").addEventListener("click", (event) => {
  event.preventDefault();
  if (newest.about) window.open(newest.about.trainee, "_blank", "popup,noopener,width=1000,height=720");
});
onSubmit("rate-form", () => send("set_rate", { rate: byId("rate").valueAsNumber / 100 }));
onSubmit("threshold-form", sendThreshold);
onSubmit("note-form", sendNote);
setInterval(refresh, REFRESH_MS);
