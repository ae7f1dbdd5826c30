// The trainee's page. It is sent a level and a reward, and nothing of how they were made.

import { Client } from "./client.js";
import { byId, setText } from "./dom.js";
import { Receipts } from "./receipts.js";
import { Sound } from "./sound.js";

const MAX_UPDATE_AGE = 0.4; // seconds for which an update is shown and sounded
const INSTRUCTION_SECONDS = 6; // at the start of a block
const HINT_AFTER_MS = 1500; // of muscle or a bad signal
const HINT_MS = 2500; // for which a hint stays
const REFRESH_MS = 100;
const HINTS = { muscle: "Let your jaw and face go loose.", signal: "Sit still for a moment." };

const { body } = document;
const setup = byId("setup");
const video = byId("video");
const sound = new Sound();
const client = new Client({
  topics: [],
  onMessage: ({ topic }) => refresh(topic === "display"),
  onClose: () => refresh(),
});
const receipts = new Receipts(client, () => ({
  ready: setup.hidden,
  visible: !document.hidden,
  sound: sound.on,
  look: body.dataset.look,
}));
let previous = { phase: null, points: 0, reward: false, display: null };
let trouble = { kind: "", since: 0 };
let hint = { text: "", until: 0 };
let paintRequested = false;

/** Where the visit is, and the update to feed back. That is null outside a block and when the data are stale. */
function currentMessages() {
  const stage = client.latest("stage", Infinity);
  const display = stage?.phase === "block" ? client.latest("display", MAX_UPDATE_AGE) : null;
  return { stage, display };
}

/** Sound is handled here and not in `paint`, since a hidden page gets no animation frames. */
function refresh(isNewUpdate = false) {
  const { stage, display } = currentMessages();
  const reward = Boolean(display?.reward);
  if (stage && previous.phase && stage.phase !== previous.phase) sound.announce(stage.phase === "block");
  if (!display && previous.display) sound.stopTone();
  if (display && isNewUpdate) sound.playTone(display.level, reward, MAX_UPDATE_AGE);
  if (reward && !previous.reward && sound.chime()) receipts.countChime();
  previous = { phase: stage?.phase ?? previous.phase, points: stage?.points ?? previous.points, reward, display };

  const seen = Boolean(display) && setup.hidden && !document.hidden;
  const heard = Boolean(display) && sound.on;
  receipts.setState({ block: display ? stage.block : 0, seen, heard, rewarded: reward && (seen || heard) });
  receipts.sendIfDue();

  const videoWanted = Boolean(display) && setup.hidden && body.dataset.look === "video";
  if (videoWanted && video.paused) video.play().catch(() => {});
  if (!videoWanted && !video.paused) video.pause();
  if (!paintRequested) requestAnimationFrame(paint);
  paintRequested = true;
}

function paint() {
  paintRequested = false;
  const { stage, display } = currentMessages();
  const { title = "", line = "", cross = false } = display ? {} : textScreen(stage);
  body.dataset.scene = display ? "feedback" : "words";
  body.classList.toggle("reward", Boolean(display?.reward));
  body.classList.toggle("gaze", cross);
  setText(byId("title"), title);
  setText(byId("line"), line);
  setText(byId("points"), display ? formatPoints(stage.points) : "");
  setText(byId("hint"), display ? currentHint(display, stage) : "");
  byId("done").style.transform = `scaleX(${stage?.planned ? 1 - stage.left / stage.planned : 0})`;
  if (!display) return;
  byId("disc").style.transform = `scale(${0.2 + 0.8 * display.level})`;
  byId("fill").style.transform = `scaleY(${display.level})`;
  body.dataset.t = display.t;
  receipts.sendIfDue(display.t);
}

const formatPoints = (count) => `${count} ${count === 1 ? "point" : "points"}`;

/** What is shown while there is no feedback: a title, a line, and whether there is a fixation cross. */
function textScreen(stage) {
  const thanks = { title: "Thank you", line: `That is all for today. You earned ${formatPoints(previous.points)}.` };
  if (client.connected && !client.role) {
    return { title: "This address is out of date", line: "Open this screen from the practitioner's page." };
  }
  if (!stage) return previous.phase === "end" ? thanks : { title: "One moment", line: "Waiting for the connection." };
  const seconds = Math.ceil(stage.left);
  switch (stage.phase) {
    case "check":
      return {
        title: "Welcome",
        line: `Sit comfortably. We begin with a quiet measurement, and then the training. ${stage.instruction}`,
      };
    case "baseline":
    case "closing": {
      const eyes = stage.eyes === "open" ? "Rest your eyes on the cross" : "Close your eyes until you hear two notes";
      const countdown = seconds ? ` ${seconds} s` : "";
      return { line: `${eyes}, and sit still.${countdown}`, cross: true };
    }
    case "block":
      return { title: "One moment", line: "Waiting for the signal." };
    case "rest": {
      const next = `Block ${stage.block + 1} of ${stage.blocks} begins in ${seconds} s.`;
      return { title: "Rest", line: `${formatPoints(stage.points)} so far. ${next}` };
    }
    case "pause":
      return { title: "Paused", line: "Take your time." };
    default:
      return thanks;
  }
}

/** Only a trouble that lasts gets a hint, and the hint stays long enough to be read. */
function currentHint(display, stage) {
  const now = performance.now();
  if (display.trouble !== trouble.kind) trouble = { kind: display.trouble, since: now };
  if (trouble.kind && now - trouble.since > HINT_AFTER_MS) hint = { text: HINTS[trouble.kind], until: now + HINT_MS };
  if (now < hint.until) return hint.text;
  return stage.planned - stage.left < INSTRUCTION_SECONDS ? stage.instruction : "";
}

const volume = () => byId("volume").valueAsNumber;
const showProblem = (text) => setText(byId("problem"), text);

// Nobody touches the mouse during a block, so the display would go to sleep.
const stayAwake = () => navigator.wakeLock?.request("screen").catch(() => {});

setup.addEventListener("change", () => {
  byId("film").hidden = setup.elements.look.value !== "video";
});
byId("file").addEventListener("change", ({ target }) => {
  showProblem("");
  URL.revokeObjectURL(video.src);
  if (target.files[0]) video.src = URL.createObjectURL(target.files[0]);
});
video.addEventListener("error", () => {
  showProblem("This browser cannot play that file. Choose an MP4 or WebM video.");
  if (body.dataset.look === "video") body.dataset.look = "circle";
});
byId("test").addEventListener("click", async () => {
  await sound.open(volume());
  sound.playTone(0.5, true, 1);
  sound.chime();
});
setup.addEventListener("submit", (event) => {
  event.preventDefault();
  const look = setup.elements.look.value;
  if (look === "video" && (!video.src || video.error)) {
    if (!video.src) showProblem("Choose a video first.");
    return;
  }
  showProblem("");
  body.dataset.look = look;
  video.volume = volume();
  setup.hidden = true;
  sound.open(volume());
  document.documentElement.requestFullscreen?.().catch(() => {});
  stayAwake();
});
byId("settings").addEventListener("click", () => {
  setup.hidden = false;
});
document.addEventListener("visibilitychange", () => (document.hidden ? refresh() : stayAwake()));
setInterval(refresh, REFRESH_MS);
