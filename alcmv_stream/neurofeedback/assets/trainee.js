// The trainee's page. It is sent a level and a reward, and nothing of how they were made.

import { Client } from "./client.js";
import { byId, setText } from "./dom.js";
import { Receipts } from "./receipts.js";
import { Sound } from "./sound.js";

const FRESH = 0.4; // seconds for which an update is shown and sounded
const HINT = 2500; // ms for which a hint stays
const TROUBLES = { muscle: "Let your jaw and face go loose.", signal: "Sit still for a moment." };

const { body } = document;
const [setup, video] = [byId("setup"), byId("video")];
const sound = new Sound();
const client = new Client({ topics: [], onMessage: ({ topic }) => refresh(topic === "display"), onClose: refresh });
const receipts = new Receipts(client, () => ({ ready: setup.hidden, visible: !document.hidden, sound: sound.on, look: body.dataset.look }));
let last = { phase: null, reward: false, points: 0 };
let trouble = { kind: "", since: 0, until: 0, text: "" };
let painting = false;

/** The update to feed back, or null outside a block and when the data are stale. */
function present() {
  const stage = client.latest("stage", Infinity);
  return { stage, display: stage?.phase === "block" ? client.latest("display", FRESH) : null };
}

function refresh(updated = false) {
  const { stage, display } = present();
  const reward = Boolean(display?.reward);
  if (stage && last.phase && stage.phase !== last.phase) sound.announce(stage.phase === "block");
  if (!display && last.display) sound.hush();
  else if (display && updated) sound.hum(display.level, reward, FRESH);
  if (reward && !last.reward && sound.chime()) receipts.chimed();
  last = { phase: stage?.phase ?? last.phase, points: stage?.points ?? last.points, reward, display };

  const seen = Boolean(display) && setup.hidden && !document.hidden;
  const heard = Boolean(display) && sound.on;
  receipts.deliver({ block: display ? stage.block : 0, seen, heard, rewarded: reward && (seen || heard) });
  receipts.offer();
  const playing = Boolean(display) && setup.hidden && body.dataset.look === "video";
  if (playing === video.paused) playing ? video.play().catch(() => {}) : video.pause();
  if (!painting) requestAnimationFrame(paint);
  painting = true;
}

function paint() {
  painting = false;
  const { stage, display } = present();
  const [title, line, gaze] = display ? ["", ""] : words(stage);
  body.dataset.scene = display ? "feedback" : "words";
  body.classList.toggle("reward", Boolean(display?.reward));
  body.classList.toggle("gaze", Boolean(gaze));
  setText(byId("title"), title);
  setText(byId("line"), line);
  setText(byId("points"), display ? points(stage.points) : "");
  setText(byId("hint"), display ? hint(display, stage) : "");
  byId("done").style.transform = `scaleX(${stage?.planned ? 1 - stage.left / stage.planned : 0})`;
  if (!display) return;
  byId("disc").style.transform = `scale(${0.2 + 0.8 * display.level})`;
  byId("fill").style.transform = `scaleY(${display.level})`;
  body.dataset.t = display.t;
  receipts.offer(display.t);
}

const points = (count) => `${count} ${count === 1 ? "point" : "points"}`;

/** A title, a line, and whether to show a cross to look at. */
function words(stage) {
  const thanks = ["Thank you", `That is all for today. You earned ${points(last.points)}.`];
  if (client.connected && !client.role) return ["This address is out of date", "Open this screen from the practitioner's page."];
  if (!stage) return last.phase === "end" ? thanks : ["One moment", "Waiting for the connection."];
  const seconds = Math.ceil(stage.left);
  const gaze = stage.eyes === "open" ? "Rest your eyes on the cross" : "Close your eyes until you hear two notes";
  const still = ["", `${gaze}, and sit still.${seconds ? ` ${seconds} s` : ""}`, true];
  return {
    check: ["Welcome", `Sit comfortably. We begin with a quiet measurement, and then the training. ${stage.instruction}`],
    baseline: still,
    closing: still,
    block: ["One moment", "Waiting for the signal."],
    rest: ["Rest", `${points(stage.points)} so far. Block ${stage.block + 1} of ${stage.blocks} begins in ${seconds} s.`],
    pause: ["Paused", "Take your time."],
    end: thanks,
  }[stage.phase];
}

/** Only a trouble that lasts gets a hint, and the hint stays long enough to be read. */
function hint(display, stage) {
  const now = performance.now();
  if (display.trouble !== trouble.kind) trouble = { ...trouble, kind: display.trouble, since: now };
  if (trouble.kind && now - trouble.since > 1500) trouble = { ...trouble, until: now + HINT, text: TROUBLES[trouble.kind] };
  if (now < trouble.until) return trouble.text;
  return stage.planned - stage.left < 6 ? stage.instruction : "";
}

const volume = () => byId("volume").valueAsNumber;
const problem = (text) => setText(byId("problem"), text);

setup.addEventListener("change", () => (byId("film").hidden = setup.elements.look.value !== "video"));
byId("file").addEventListener("change", ({ target }) => {
  problem("");
  URL.revokeObjectURL(video.src);
  if (target.files[0]) video.src = URL.createObjectURL(target.files[0]);
});
video.addEventListener("error", () => {
  problem("This browser cannot play that file. Choose an MP4 or WebM video.");
  if (body.dataset.look === "video") body.dataset.look = "circle";
});
byId("test").addEventListener("click", async () => {
  await sound.open(volume());
  sound.hum(0.5, true, 1);
  sound.chime();
});
setup.addEventListener("submit", (event) => {
  event.preventDefault();
  const look = setup.elements.look.value;
  if (look === "video" && (!video.src || video.error)) {
    if (!video.src) problem("Choose a video first.");
    return;
  }
  problem("");
  body.dataset.look = look;
  video.volume = volume();
  setup.hidden = true;
  sound.open(volume());
  document.documentElement.requestFullscreen?.().catch(() => {});
  stayAwake();
});
byId("settings").addEventListener("click", () => (setup.hidden = false));

// Nobody touches the mouse during a block, so the display would go to sleep.
const stayAwake = () => navigator.wakeLock?.request("screen").catch(() => {});
document.addEventListener("visibilitychange", () => (document.hidden ? refresh() : stayAwake()));
setInterval(refresh, 100);
