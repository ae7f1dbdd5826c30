// The connection to the viewer, the newest message of each topic, and the last seconds of some.

export const HISTORY = 10; // seconds
const TOPICS = "meta,status,sources,regions,feedback,decision,marker,truth,grid,map";
const KEPT = ["sources", "regions", "feedback", "marker"];
const RETRY = 500; // ms
const STATUS_SILENCE = 3; // seconds; the service sends `status` every second
const DATA_SILENCE = 1.5; // seconds, beyond the time between updates

export class Feed {
  constructor(onMessage) {
    this.onMessage = onMessage;
    this.#forget();
    // A page that nobody can see lets go, and the service stops making maps for it.
    document.addEventListener("visibilitychange", () => (document.hidden ? this.#drop() : this.#connect()));
    setInterval(() => this.#connect(), RETRY);
    this.#connect();
  }

  /** The newest message of a topic, unless it came more than `seconds` ago. */
  fresh(topic, seconds = this.patience) {
    return performance.now() - this.arrived[topic] <= 1000 * seconds ? this.latest[topic] : undefined;
  }

  get patience() {
    const { meta } = this.latest;
    return DATA_SILENCE + (meta ? meta.cy / meta.sfreq : 0);
  }

  get status() {
    return this.fresh("status", STATUS_SILENCE);
  }

  /** What the service says of itself, unless silence says otherwise. */
  get state() {
    if (this.socket?.readyState !== WebSocket.OPEN) return "disconnected";
    const justOpened = performance.now() - this.opened < 1000 * STATUS_SILENCE;
    if (!this.status) return justOpened ? "connecting" : "absent";
    if (this.status.state !== "running" || this.fresh("sources")) return this.status.state;
    return this.latest.sources || !justOpened ? "stalled" : "connecting";
  }

  #connect() {
    if (this.socket || document.hidden) return;
    this.socket = Object.assign(new WebSocket(`ws://${location.host}/ws?topics=${TOPICS}`), {
      onopen: () => (this.opened = performance.now()),
      onmessage: ({ data }) => this.#take(JSON.parse(data)),
      onclose: () => this.#drop(),
    });
  }

  #drop() {
    if (this.socket) Object.assign(this.socket, { onmessage: null, onclose: null }).close();
    this.#forget();
    this.onMessage({ topic: "closed" });
  }

  #forget() {
    Object.assign(this, { socket: null, latest: {}, arrived: {} });
    this.history = Object.fromEntries(KEPT.map((topic) => [topic, []]));
  }

  #take(message) {
    const { topic, t } = message;
    this.latest[topic] = message;
    this.arrived[topic] = performance.now();
    const kept = this.history[topic];
    if (kept) {
      kept.push(message);
      while (Math.abs(t - kept[0].t) > HISTORY + 1) kept.shift();
    }
    this.onMessage(message);
  }
}
