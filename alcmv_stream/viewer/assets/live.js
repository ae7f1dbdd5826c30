// The live view. Messages are only stored as they come, and are drawn at the display's own pace.

import { Brain, loadPictures, readGrid } from "./brain.js";
import { ContrastCard } from "./contrast.js";
import { byId, decodeArray, placeName } from "./dom.js";
import { drawElectrodes } from "./electrodes.js";
import { Feed } from "./feed.js";
import { showDecision, showSources, showState, showStatus } from "./panels.js";
import { showPlace } from "./place.js";
import { drawColourBar, scoreScale } from "./scale.js";
import { drawFeedback, drawTraces } from "./traces.js";
import { showVerdict } from "./verdict.js";

const IDLE_FRAME_MS = 100; // between pictures while no new map comes
const TEXT_INTERVAL_MS = 250; // text that changes faster cannot be read
const ARTIFACT_BADGE_MS = 700;
const N_NAMED_PEAKS = 3;
const SCALE_DECAY = 0.97; // per picture

const contrast = new ContrastCard(byId("contrast"));
let brain = null;
let gridMessage = null;
let scaleTop = 0;
let lastArtifactAt = -Infinity;
let lastFrameAt = -Infinity;
let lastTextAt = -Infinity;
let drawnMap = null;
let drawnStatus = null;
let listedUpdate; // the `sources` message that the text shows

const feed = new Feed((message) => {
  if (message.topic === "grid") loadGrid(message);
  if (message.topic === "status" && !brain && !gridMessage) loadGrid(null);
  if (message.artifact) lastArtifactAt = performance.now();
  if (message.topic === "closed") showState(feed.state);
});

/** Build the brain for a `grid` message, or the template's anatomy alone for null. */
async function loadGrid(message) {
  if (message && brain?.grid && message.positions_mm === gridMessage?.positions_mm) return;
  gridMessage = message;
  if (brain) brain.grid = null; // maps of the new grid must not be drawn on the old one
  try {
    const response = await fetch("anatomy.json");
    const anatomy = await response.json();
    const pictures = await loadPictures(anatomy);
    if (gridMessage !== message) return;
    brain = new Brain(byId("brain"), anatomy, pictures, message && readGrid(message), showPlace);
    contrast.useGrid(anatomy, pictures, brain.grid);
    drawnStatus = null;
    showPlace(null);
  } catch {
    gridMessage = null; // the web server went away; it sends the grid again when it is back
  }
}

function buildScene(update, map, truths) {
  if (!update || !map || !brain.grid) return {};
  const levels = decodeArray(map.levels, Uint8Array);
  if (levels.length !== brain.grid.count) return {};
  const values = Float32Array.from(levels, (level) => (level * map.max) / 255);
  const peaks = update.sources
    .map((source, i) => ({ ...source, rank: i + 1, name: i < N_NAMED_PEAKS && placeName(source) }))
    .filter((source) => update.warm && source.significant);
  // The top of the scale rises at once and sinks slowly, so that fading activity is seen to fade.
  scaleTop = update.warm ? Math.max(map.max, SCALE_DECAY * scaleTop) : 0;
  const highButNotSignificant = !peaks.length && update.sources[0]?.score > update.threshold;
  const scale = scoreScale(scaleTop || map.max, map.threshold, update.warm && !highButNotSignificant);
  return { values, scale, peaks, truths };
}

function showText(update, truths) {
  const { state, status, latest } = feed;
  const running = state === "running";
  showStatus(status, latest.meta, running);
  showVerdict(update, feed.history.sources, latest.meta, truths);
  showSources(update, latest.meta?.space ?? "mni");
  showDecision(running ? feed.fresh("decision") : undefined, latest.meta?.settings.decoder);
  const capStatus = running || state === "priming" ? status : undefined;
  if (capStatus !== drawnStatus) drawElectrodes(capStatus?.electrodes ?? [], brain?.grid);
  drawnStatus = capStatus;
}

function drawFrame(now) {
  requestAnimationFrame(drawFrame);
  const { state, latest } = feed;
  const stateChanged = state !== document.body.dataset.state;
  if (!stateChanged && latest.map === drawnMap && now - lastFrameAt < IDLE_FRAME_MS) return;
  lastFrameAt = now;
  drawnMap = latest.map;
  showState(state);
  contrast.draw(latest.contrast);

  const running = state === "running";
  const update = running ? latest.sources : undefined;
  const truths = (running && feed.fresh("truth")?.sources) || [];
  const textIsDue = stateChanged || now - lastTextAt >= TEXT_INTERVAL_MS;
  if (textIsDue) listedUpdate = update; // the peaks on the brain keep the ranks that the list shows
  if (brain) {
    brain.draw(buildScene(listedUpdate, feed.fresh("map"), truths));
    drawColourBar(byId("colour-bar"), brain.scene.scale);
  }
  drawTraces(feed);
  drawFeedback(feed);
  byId("artifact").hidden = !running || now - lastArtifactAt > ARTIFACT_BADGE_MS;
  if (textIsDue) {
    lastTextAt = now;
    showText(update, truths);
  }
}

loadGrid(null);
requestAnimationFrame(drawFrame);
