// The live view's connection: the newest message of each topic, and the last seconds of some.

import { Client } from "./client.js";

export const HISTORY_S = 10;
const TOPICS =
  "meta status sources regions feedback decision marker truth contrast trigger connectivity grid map".split(" ");
const TOPICS_WITH_HISTORY = ["sources", "regions", "feedback", "marker", "trigger"];
const STATUS_TIMEOUT_S = 3; // the service sends `status` every second
const DATA_TIMEOUT_S = 1.5; // beyond the time between updates

export class Feed {
  constructor(onMessage) {
    this.onMessage = onMessage;
    this.#clear();
    // A hidden page disconnects, so that the service stops making maps for it.
    document.addEventListener("visibilitychange", () => (document.hidden ? this.#disconnect() : this.#connect()));
    // The secret is in the hash, and a browser does not reload the page for a new one.
    addEventListener("hashchange", () => {
      this.#disconnect();
      this.#connect();
    });
    this.#connect();
  }

  /** The newest message of a topic, unless it came more than `seconds` ago. */
  fresh(topic, seconds = this.dataTimeout) {
    return this.client?.latest(topic, seconds) ?? undefined;
  }

  get dataTimeout() {
    const { meta } = this.latest;
    return DATA_TIMEOUT_S + (meta ? meta.cy / meta.sfreq : 0);
  }

  get status() {
    return this.fresh("status", STATUS_TIMEOUT_S);
  }

  /** The state in the service's `status`, unless its messages have stopped coming. */
  get state() {
    if (!this.client?.connected) return "disconnected";
    const justOpened = performance.now() - this.openedAt < 1000 * STATUS_TIMEOUT_S;
    if (!this.status) return justOpened ? "connecting" : "absent";
    if (this.status.state !== "running" || this.fresh("sources")) return this.status.state;
    return this.latest.sources || !justOpened ? "stalled" : "connecting";
  }

  #connect() {
    if (this.client || document.hidden) return;
    this.client = new Client({
      topics: TOPICS,
      onOpen: () => (this.openedAt = performance.now()),
      onMessage: (message) => this.#store(message),
      onClose: () => this.#onClosed(),
    });
  }

  #disconnect() {
    this.client?.close();
    this.client = null;
    this.#onClosed();
  }

  #onClosed() {
    this.#clear();
    this.onMessage({ topic: "closed" });
  }

  #clear() {
    this.latest = {};
    this.history = Object.fromEntries(TOPICS_WITH_HISTORY.map((topic) => [topic, []]));
  }

  #store(message) {
    const { topic, t } = message;
    this.latest[topic] = message;
    const history = this.history[topic];
    if (history) {
      history.push(message);
      while (Math.abs(t - history[0].t) > HISTORY_S + 1) history.shift();
    }
    this.onMessage(message);
  }
}
