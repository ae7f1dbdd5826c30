// The texts on the game's screens. `game` is the state that the service shows to the player.

import { capVerdict } from "./capcheck.js";
import { byId, percent, setText } from "./dom.js";
import { drawElectrodes } from "./electrodes.js";

const setTextOf = (id, text) => setText(byId(id), text);
let drawnStatus; // the message that the cap was last drawn from

export function showMenu(game, status) {
  const { decoder, person, recording } = game;
  const kind = decoder?.own ? `your own decoder (${decoder.file})` : "the built-in decoder, which needs no calibration";
  setTextOf("who", decoder ? `You play as “${person}”, with ${kind}.` : `You play as “${person}”.`);
  setTextOf("choose", decoder?.own ? "Use the built-in decoder" : "Use my decoder");
  setTextOf("recording", recording && `The EEG and the cues are recorded in ${recording}`);
  byId("choose").hidden = !game.can_choose || !decoder;
  byId("demo").hidden = !game.keys;
  const { ready, text } = capVerdict(status);
  const starting = game.keys && (!status || status.state === "waiting");
  setTextOf("cap-verdict", starting ? "Starting the simulated player. The first time, this takes up to a minute." : text);
  byId("cap-verdict").classList.toggle("ready", ready);
  if (status !== drawnStatus) drawElectrodes(status?.state === "running" ? status.electrodes : []);
  drawnStatus = status;
}

export function showExplanation({ trials, round_seconds }) {
  const minutes = Math.max(1, Math.round((2 * trials * round_seconds) / 60));
  setTextOf("length", `There are ${2 * trials} cues, which take about ${minutes} minute${minutes > 1 ? "s" : ""}.`);
}

export function showResult({ calibration }) {
  const { state, accuracy, chance, luck, above_chance, verdict, trials, in_use, file } = calibration;
  const done = state === "done";
  const titles = { fitting: "Fitting your decoder…", done: above_chance ? "Better than chance" : "No better than chance" };
  setTextOf("result-title", titles[state] ?? "No decoder was fitted");
  setTextOf("verdict", verdict ?? "");
  for (const id of ["figures", "method", "kept"]) byId(id).hidden = !done;
  byId("result-buttons").hidden = state === "fitting";
  if (!done) return;
  for (const [id, share] of Object.entries({ accuracy, chance })) {
    setTextOf(id, percent(share));
    byId(`${id}-bar`).style.width = `${100 * share}%`;
  }
  byId("accuracy-bar").classList.toggle("above", above_chance);
  const trialCount = Object.values(trials).reduce((sum, count) => sum + count);
  setTextOf(
    "method",
    `This is the share of correct decisions on one second of EEG, in trials that were held out of the fit. ` +
      `With ${trialCount} trials, luck alone reaches ${percent(luck)} one time in twenty.`,
  );
  const use = in_use ? "You play with it from now on." : "Your earlier decoder stays in use.";
  const saved = file ? `The new decoder is kept as ${file}` : "It could not be saved; the terminal says why.";
  setTextOf("kept", `${use} ${saved}`);
}

export function showScore({ score: { caught, stars }, alone }) {
  setTextOf("score", `You caught ${caught} of ${stars} star${stars === 1 ? "" : "s"}`);
  setTextOf("score-chance", "Steering at random catches up to half of the stars, on average.");
  byId("score-buttons").hidden = Boolean(alone);
}

export function hintFor({ keys, screen }) {
  if (keys === "needed") return "Hold the left or right arrow key to choose what the simulated person imagines";
  if (keys) return "The simulated person follows the cues. Hold an arrow key to make them imagine that hand instead.";
  return screen === "cues" ? "" : "Imagine squeezing that hand, and keep still";
}
