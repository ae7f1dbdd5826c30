// The live view's controls. They only ask: what they show is what the service says in `steering`.

import { byId, element, setText } from "./dom.js";
import { readableName } from "./names.js";

const BANDS = [
  ["Broad", 4, 40],
  ["Delta", 1, 4],
  ["Theta", 4, 8],
  ["Alpha", 8, 13],
  ["SMR", 12, 15],
  ["Beta", 13, 30],
  ["Gamma", 30, 45],
];
const BASELINE_STATES = { none: "No baseline", collecting: "Collecting a baseline", taken: "Baseline in use" };
const CONFIRMATION_MS = 4000;
const REFUSAL_MS = 15000;

/** A field's number, with a decimal point or comma. */
function numberIn(id, what) {
  const text = byId(id).value.trim().replace(",", ".");
  if (!text || !Number.isFinite(Number(text))) throw new Error(`Give ${what} as a number.`);
  return Number(text);
}

export class Controls {
  #shown; // the `steering` message that the controls show
  #replyTimer;

  constructor(feed) {
    this.feed = feed;
    const bandName = byId("band-name");
    const custom = Object.assign(new Option("Other", ""), { disabled: true });
    bandName.replaceChildren(...BANDS.map(([name, ...edges]) => new Option(name, edges.join())), custom);
    const on = (id, type, action) =>
      byId(id).addEventListener(type, (event) => {
        event.preventDefault();
        this.#attempt(action);
      });
    on("band-name", "change", () => this.#setBand(bandName.value.split(",").map(Number)));
    on("band-form", "submit", () => this.#setBand(["band-low", "band-high"].map((id) => numberIn(id, "each edge"))));
    on("baseline-form", "submit", async () => {
      const seconds = numberIn("baseline-seconds", "the baseline's seconds");
      await this.#send("take_baseline", { seconds });
      return `Collecting ${seconds} s of baseline. Ask the person to rest.`;
    });
    on("drop-baseline", "click", () => this.#send("drop_baseline").then(() => "The baseline was dropped."));
    on("record-form", "submit", () => this.#toggleRecording());
    on("save-settings", "click", () => this.#saveSettings());
    byId("reply").addEventListener("click", () => this.#say(""));
  }

  get maySteer() {
    return this.feed.client?.role === "operator";
  }

  /** Have the service follow a place. Gives the region's name, unless that was refused. */
  async follow({ mni_mm }) {
    let name;
    await this.#attempt(async () => {
      ({ name } = await this.#send("follow_region", { mni_mm }));
      return `Following ${readableName(name)}.`;
    });
    return name;
  }

  show() {
    const { client, latest } = this.feed;
    const steering = this.maySteer ? latest.steering : undefined;
    byId("read-only").hidden = !client?.connected || this.maySteer;
    for (const node of document.querySelectorAll(".steer")) node.hidden = !steering;
    setText(byId("hint"), steering ? "Click to follow a region" : "Click for a position");
    if (steering === this.#shown) return;
    if (steering && `${steering.band}` !== `${this.#shown?.band}`) this.#showBand(steering.band);
    this.#shown = steering;
    byId("added").replaceChildren(...(steering?.added ?? []).map((name) => this.#dropButton(name)));
    if (!steering) return;

    const { baseline, recording, recording_failed: failed } = steering;
    byId("baseline-state").dataset.state = baseline;
    setText(byId("baseline-state"), BASELINE_STATES[baseline]);
    byId("drop-baseline").hidden = baseline === "none";
    byId("record-name").hidden = Boolean(recording);
    byId("recording").hidden = !recording;
    setText(byId("recording"), `${failed ? "Failed:" : "●"} ${recording}`);
    setText(byId("record"), recording ? "Stop recording" : "Start recording");
  }

  #showBand(band) {
    [byId("band-low").value, byId("band-high").value] = band;
    byId("band-name").value = BANDS.some(([, ...edges]) => `${edges}` === `${band}`) ? `${band}` : "";
  }

  #dropButton(name) {
    const button = element("button", "", `${readableName(name)} ✕`);
    button.title = "Stop following this region";
    const drop = () => this.#send("drop_region", { name }).then(() => `No longer following ${readableName(name)}.`);
    button.addEventListener("click", () => this.#attempt(drop));
    return button;
  }

  async #setBand(band) {
    try {
      await this.#send("set_band", { band });
    } catch (refusal) {
      if (this.#shown) this.#showBand(this.#shown.band);
      throw refusal;
    }
    return `The band is ${band.join(" to ")} Hz.`;
  }

  async #toggleRecording() {
    if (this.#shown?.recording) {
      const ending = this.#shown.recording_failed ? "is incomplete" : "has ended";
      return `The recording ${(await this.#send("stop_recording")).file} ${ending}.`;
    }
    const { file } = await this.#send("start_recording", { name: byId("record-name").value });
    byId("record-name").value = "";
    return `Recording to ${file}.`;
  }

  async #saveSettings() {
    const { text } = await this.#send("settings_file");
    const href = `data:application/toml;charset=utf-8,${encodeURIComponent(text)}`;
    Object.assign(element("a"), { href, download: "settings.toml" }).click();
    return "Your browser saves settings.toml. Give it to --config.";
  }

  async #send(command, fields) {
    if (!this.feed.client) throw new Error("The service is not connected.");
    return this.feed.client.send(command, fields);
  }

  /** Run an action, and say what it gives, or why it failed. */
  async #attempt(action) {
    try {
      this.#say(await action());
    } catch (refusal) {
      this.#say(refusal.message, true);
    }
  }

  #say(text, isRefusal = false) {
    const reply = byId("reply");
    reply.className = isRefusal ? "refused" : "";
    reply.textContent = text;
    clearTimeout(this.#replyTimer);
    this.#replyTimer = setTimeout(() => reply.replaceChildren(), isRefusal ? REFUSAL_MS : CONFIRMATION_MS);
  }
}
