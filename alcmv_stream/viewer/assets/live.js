// The live view. Messages are only stored as they come, and are drawn at the display's own pace.

import { Brain, loadPictures, readGrid } from "./brain.js";
import { ContrastCard } from "./contrast.js";
import { Controls } from "./controls.js";
import { byId, decodeArray, placeName } from "./dom.js";
import { EegView } from "./eeg.js";
import { drawElectrodes } from "./electrodes.js";
import { Feed } from "./feed.js";
import { showDecision, showSources, showState, showStatus } from "./panels.js";
import { showPlace } from "./place.js";
import { couplingLinks, readFollowed } from "./regions.js";
import { drawColourBar, scoreScale } from "./scale.js";
import { SourceLanes, countSourceLanes, drawFeedback, drawTraces, shownRegions } from "./traces.js";
import { isDistrusted, partnerOf, showVerdict } from "./verdict.js";

const IDLE_FRAME_MS = 100; // between pictures while no new map comes
const TEXT_INTERVAL_MS = 250; // text that changes faster cannot be read
const ARTIFACT_BADGE_MS = 700;
const N_NAMED_PEAKS = 3;
const SCALE_DECAY = 0.97; // per picture

const contrast = new ContrastCard(byId("contrast"));
const eeg = new EegView(byId("eeg"));
const sourceLanes = new SourceLanes();
let followed = new Map(); // each region's voxels and centre, by name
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
  if (message.topic === "sources") sourceLanes.assign(message, countSourceLanes(feed.latest.meta));
  if (message.topic === "grid") {
    followed = readFollowed(message);
    loadGrid(message);
  }
  if (message.topic === "status" && !brain && !gridMessage) loadGrid(null);
  if (message.artifact) lastArtifactAt = performance.now();
  if (message.topic === "closed") showState(feed.state);
});
const controls = new Controls(feed);

/** A click on the brain. In the page that may steer, the service then follows that place. */
async function pick(place, space) {
  if (!place || !controls.maySteer) return showPlace(place, space);
  brain.picked = null; // the region's outline marks it
  const name = await controls.follow(place);
  if (name) eeg.chooseRegion(name);
}

function showPanel(name) {
  document.body.dataset.panel = name;
  for (const tab of byId("tabs").children) tab.setAttribute("aria-pressed", tab.value === name);
}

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
    brain = new Brain(byId("brain"), anatomy, pictures, message && readGrid(message), pick);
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
  const scale = scoreScale(scaleTop || map.max, map.threshold, update.warm && !isDistrusted(update));
  return { values, scale, peaks, truths };
}

function drawBrain(regions, running, truths) {
  const outlined = regions.filter(({ name }) => brain.grid && followed.has(name));
  brain.draw({
    ...buildScene(listedUpdate, feed.fresh("map"), truths),
    regions: outlined.map(({ name, colour }) => ({ ...followed.get(name), colour })),
    links: couplingLinks(running ? feed.fresh("connectivity") : undefined, followed),
  });
  drawColourBar(byId("colour-bar"), brain.scene.scale);
}

function showText(update, truths) {
  const { state, status, latest } = feed;
  const running = state === "running";
  showStatus(status, latest.meta, running);
  showVerdict(update, feed.history.sources, latest.meta, truths);
  showSources(update, latest.meta?.space ?? "mni", (source) => sourceLanes.colourOf(source));
  byId("pair-key").hidden = !update?.sources.some((each) => each.significant && partnerOf(each, update.sources));
  controls.show();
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
  if (document.body.dataset.panel === "brain") {
    const regions = shownRegions(latest.meta, latest.steering?.added);
    if (brain) drawBrain(regions, running, truths);
    drawTraces(feed, regions);
    drawFeedback(feed);
  }
  byId("artifact").hidden = !running || now - lastArtifactAt > ARTIFACT_BADGE_MS;
  if (textIsDue) {
    lastTextAt = now;
    showText(update, truths);
  }
}

byId("tabs").addEventListener("click", ({ target }) => target.value && showPanel(target.value));
byId("cap").addEventListener("pointerdown", ({ target }) => {
  if (controls.maySteer && target.closest(".electrode")) showPanel("eeg");
});
showPanel("brain");
loadGrid(null);
requestAnimationFrame(drawFrame);
