// The practitioner's page: the cap, the timetable, the value, and the controls.

import { capVerdict } from "./capcheck.js";
import { Client } from "./client.js";
import { byId, figures, percent, setText } from "./dom.js";
import { drawElectrodes } from "./electrodes.js";
import { Plot } from "./plot.js";
import { clock, drawPeriods, guidance, rewardIn } from "./timetable.js";

const REASONS = { signal: "no usable signal", artifact: "artifact", muscle: "muscle", eyes: "eyes", inhibit: "inhibit band" };
const FULL_SCALE = 4; // times the usual amplitude, at the end of a gauge

const plot = new Plot(byId("trace"));
const kept = {}; // the newest message of each topic, also after the service has ended
let refusal = { text: "", until: 0 };

const arrivals = {
  gauges: (message) => plot.add(message),
  status: ({ electrodes }) => drawElectrodes(electrodes, kept.region?.grid),
  about({ person, protocol, direction, band, trainee, rate, kind }) {
    setText(byId("person"), person);
    setText(byId("about"), `${protocol} · ${direction === "up" ? "raise" : "lower"} ${band}`);
    byId("open").href = trainee;
    byId("rate").value ||= Math.round(100 * rate);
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
    kept[message.topic] = message;
    arrivals[message.topic]?.(message);
  },
});

function draw() {
  const { desk, about, reports } = kept;
  const [status, live] = [client.latest("status", 3), client.connected && Boolean(client.role)];
  const over = desk?.phase === "end";
  const lost = client.connected
    ? "This address is out of date. Open the one that the command printed."
    : "There is no connection to the service. If it has ended, all that it recorded is kept.";
  const warnings = [performance.now() < refusal.until && refusal.text, reports?.fault];
  if (!over) warnings.push(...(live ? (status?.warnings ?? []) : [(desk || client.connected) && lost]));
  setText(byId("warnings"), warnings.filter(Boolean).join("\n"));
  for (const control of document.querySelectorAll("#buttons button:not(.reading), main button, main input")) {
    control.disabled = !live || (over && Boolean(control.closest("#reward-card")));
  }
  if (!desk || !about) return;

  const cap = capVerdict(status);
  const [title, advice] = over && !live ? ["Finished", `You can close this page. The record is in ${reports?.folder}`] : guidance(desk, cap, reports);
  document.body.dataset.phase = desk.phase;
  setText(byId("phase"), title);
  setText(byId("advice"), advice);
  setText(byId("countdown"), desk.planned ? clock(desk.left) : "");
  drawPeriods(desk);
  drawButtons(desk, cap.ready, status?.state === "running", live);
  drawReward(desk);
  drawGauges(over ? null : client.latest("gauges"), about);
  if (!over) plot.draw();
}

function drawButtons({ phase, screen }, ready, running, live) {
  const [waiting, over] = [phase === "check" || phase === "pause", phase === "end"];
  const shown = { start: waiting, pause: !waiting && !over, skip: phase !== "check" && !over, stop: !over, open: !over, screen: !over, finish: over && live };
  for (const [id, wanted] of Object.entries(shown)) byId(id).hidden = !wanted;
  setText(byId("start"), phase === "pause" ? "Resume" : ready || !running ? "Start" : "Start anyway");
  if (phase === "check" && !running) byId("start").disabled = true;
  byId("start").classList.toggle("main", phase === "pause" || (ready && screen.ready));
  byId("open").classList.toggle("main", ready && !screen.open);
  const state = !screen.open ? "not open" : !screen.ready ? "open, but not set up" : `${screen.visible ? "ready" : "out of sight"}, sound ${screen.sound ? "on" : "off"}`;
  setText(byId("screen"), `Trainee's screen: ${state}`);
  byId("screen").classList.toggle("good", screen.ready && screen.visible);
}

function drawReward({ periods, index, rate, points }) {
  const blocks = periods.slice(0, index + 1).filter(({ phase }) => phase === "block");
  setText(byId("this-block"), rewardIn(blocks.slice(-1)));
  setText(byId("all-blocks"), rewardIn(blocks));
  setText(byId("points"), `${points}`);
  setText(byId("mode"), rate === null ? "the threshold is fixed" : `the threshold moves, to reward ${percent(rate)}`);
}

function drawGauges(gauges, about) {
  setText(byId("value"), gauges ? `${figures(gauges.value)} ${about.unit}` : "–");
  setText(byId("withheld"), REASONS[gauges?.withheld] ?? "");
  if (gauges) byId("threshold").placeholder = figures(gauges.threshold);
  for (const name of ["muscle", "eyes"]) {
    const [gauge, { uv, ratio = 0 }, limit] = [byId(name), gauges?.[name] ?? {}, about[name]];
    const place = (times) => `${100 * Math.min(times / Math.max(FULL_SCALE, 1.2 * limit), 1)}%`;
    gauge.querySelector("i").style.width = place(ratio);
    Object.assign(gauge.querySelector("u"), { hidden: !limit, title: "No reward beyond this" }).style.left = place(limit);
    gauge.classList.toggle("over", limit > 0 && ratio > limit);
    setText(gauge.querySelector("output"), gauges ? `${uv.toFixed(1)} µV` : "–");
  }
}

/** Gives whether the service carried it out. */
async function send(command, fields) {
  try {
    await client.send(command, fields);
    refusal.until = 0;
    return true;
  } catch (error) {
    refusal = { text: error.message, until: performance.now() + 8000 };
    return false;
  }
}

/** Show a report in a new tab. A page may not link to a file on the disk, and this also works once the service ends. */
function read(html) {
  const [tab, parsed] = [window.open(), new DOMParser().parseFromString(html.replace(/<style>.*?<\/style>/s, ""), "text/html")];
  const sheet = new tab.CSSStyleSheet();
  sheet.replaceSync(html.match(/<style>(.*?)<\/style>/s)[1]);
  Object.assign(tab.document, { adoptedStyleSheets: [sheet], title: parsed.title, body: tab.document.adoptNode(parsed.body) });
}

function onSubmit(id, act) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    act();
  });
}

// The second click of a double click would skip another period, or land on the button that took this one's place.
for (const name of ["start", "pause", "skip", "finish"]) byId(name).addEventListener("click", ({ detail }) => detail < 2 && send(name));
byId("report").addEventListener("click", () => read(kept.reports.visit));
byId("reports").addEventListener("click", () => read(kept.reports.visits));
byId("stop").addEventListener("click", () => byId("sure").showModal());
byId("really").addEventListener("click", () => send("stop"));
byId("open").addEventListener("click", (event) => {
  event.preventDefault();
  if (kept.about) window.open(kept.about.trainee, "_blank", "popup,noopener,width=1000,height=720");
});
onSubmit("rate-form", () => send("set_rate", { rate: byId("rate").valueAsNumber / 100 }));
onSubmit("threshold-form", () => send("set_threshold", { threshold: byId("threshold").valueAsNumber }));
onSubmit("note-form", async () => {
  if (!(await send("note", { text: byId("note").value }))) return;
  setText(byId("answer"), `Noted: ${byId("note").value.slice(0, 40)}${byId("note").value.length > 40 ? "…" : ""}`);
  byId("note").value = "";
});
setInterval(draw, 100);
