// The player's page. The service runs the game; this shows it, and sends what the player presses.

import { Client } from "./client.js";
import { byId, setText } from "./dom.js";
import { EegView } from "./eeg.js";
import { drawScene } from "./scene.js";
import { hintFor, showExplanation, showMenu, showResult, showScore } from "./screens.js";

const MAX_STATUS_AGE = 3; // seconds
const REFUSAL_MS = 8000; // for which a refused command's reason is shown
const REFRESH_MS = 500;
const HAND_OF_KEY = { ArrowLeft: -1, ArrowRight: 1 };
const FILL_SCREEN = { menu: showMenu, explain: showExplanation, result: showResult, score: showScore };

let client = null;
let everConnected = false;
let explaining = false; // the calibration's explanation covers the menu
let refusal = { text: "", until: 0 };
let lastFrame = null;
let lastScoreText = "";
let landscapeSize = null; // the window's size when the landscape alone was last drawn
const heldKeys = new Set();

const gameState = () => client?.latest("game", Infinity);

/** A hidden page disconnects, so that the game waits for it. */
function followVisibility() {
  client?.close();
  client = document.hidden ? null : new Client({ topics: ["status"], onMessage, onOpen: refresh, onClose: refresh });
}

function onMessage({ topic }) {
  if (topic !== "frame") refresh();
}

async function send(command, fields) {
  refusal.until = 0;
  try {
    await client?.send(command, fields);
    explaining = false;
  } catch (error) {
    if (client?.connected) refusal = { text: error.message, until: performance.now() + REFUSAL_MS };
  }
  refresh();
}

function whyNoGame() {
  if (client?.connected && !client.role) {
    return "This address lacks the secret of the running game. Open the whole address that the terminal shows.";
  }
  if (everConnected && !client?.connected) return `${lastScoreText}The game has ended. You can close this tab.`;
  return "Connecting…";
}

function screenOf(game) {
  if (!game) return "absent";
  return explaining && game.screen === "menu" ? "explain" : game.screen;
}

/** Bring everything but the canvas up to date. */
function refresh() {
  const game = gameState();
  const status = client?.latest("status", MAX_STATUS_AGE) ?? null;
  const screen = screenOf(game);
  const playing = screen === "play" || screen === "cues";
  if (game) {
    everConnected = true;
    lastScoreText = screen === "score" ? `You caught ${game.score.caught} of ${game.score.stars}. ` : "";
  }

  if (screen !== document.body.dataset.screen) lastFrame = null;
  document.body.dataset.screen = screen;
  document.body.classList.toggle("playing", playing);
  for (const section of document.querySelectorAll("section")) section.hidden = section.dataset.screen !== screen;
  for (const button of document.querySelectorAll(".needs-eeg")) button.disabled = status?.state !== "running";
  FILL_SCREEN[screen]?.(game, status);

  const calibrating = screen === "cues" && !game.alone;
  byId("corner").hidden = !playing;
  byId("finish").hidden = !calibrating;
  setText(byId("leave"), calibrating ? "Cancel" : "Stop (Esc)");
  setText(byId("absent"), whyNoGame());
  setText(byId("hint"), playing ? hintFor(game) : "");

  const warnings = new Set();
  if (performance.now() < refusal.until) warnings.add(refusal.text);
  if (game?.problem) warnings.add(game.problem);
  if (screen === "menu") status?.warnings.forEach((warning) => warnings.add(warning));
  setText(byId("warnings"), [...warnings].join("\n"));
}

function animate(nowMs) {
  requestAnimationFrame(animate);
  if (!document.body.classList.contains("playing")) {
    const size = `${innerWidth} ${innerHeight}`;
    if (size !== landscapeSize) drawScene(byId("scene"), null, 0);
    landscapeSize = size;
    return;
  }
  landscapeSize = null;
  const frame = client?.latest("frame");
  if (frame) lastFrame = frame;
  const staleFrame = lastFrame && { ...lastFrame, trouble: "Waiting for the service" };
  drawScene(byId("scene"), frame ?? staleFrame, nowMs / 1000);
}

/** Tell a simulated player which hand the arrow keys ask for. Both keys cancel out. */
function sendImaginedHand() {
  if (!gameState()?.keys) return;
  const hand = [...heldKeys].reduce((sum, key) => sum + HAND_OF_KEY[key], 0);
  client.notify("imagine", { hand });
}

for (const button of document.querySelectorAll("[data-send]")) button.onclick = () => send(button.dataset.send);
byId("choose").onclick = () => send("choose", { own: !gameState().decoder.own });
byId("explain").onclick = () => {
  explaining = true;
  refresh();
};
new EegView(byId("eeg"));
byId("cap").onclick = () => (byId("inspect").open = true);
addEventListener("keydown", ({ key, repeat }) => {
  // Escape also leaves full screen, so it must not throw away minutes of calibration.
  const game = gameState();
  if (key === "Escape" && (game?.screen === "play" || game?.alone)) send("leave");
  if (key in HAND_OF_KEY && !repeat) {
    heldKeys.add(key);
    sendImaginedHand();
  }
});
addEventListener("keyup", ({ key }) => {
  if (heldKeys.delete(key)) sendImaginedHand();
});
addEventListener("blur", () => {
  heldKeys.clear();
  sendImaginedHand();
});
addEventListener("hashchange", () => location.reload()); // the address of a new launch was pasted in
document.addEventListener("visibilitychange", followVisibility);
setInterval(refresh, REFRESH_MS);
followVisibility();
requestAnimationFrame(animate);
