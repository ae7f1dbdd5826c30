// A client of alcmv-stream's WebSocket, for browsers and Node. It reconnects, and gives only fresh messages.

const RETRY_MS = 500;
const PROBE_TIMEOUT_MS = 2000;
const REPLY_TIMEOUT_MS = 6000; // by then the service has dropped the command

/**
 * @typedef {{id: number, partner: number, region: string, mni_mm: number[], radius_mm: number, score: number,
 *            significant: boolean}} Source
 * @typedef {{t: number, warm: boolean, artifact: boolean, sources: Source[]}} Sources
 * @typedef {{t: number, value: number, threshold: number, reward: boolean}} Feedback
 * @typedef {{t: number, label: string, probabilities: Record<string, number>, sure: boolean,
 *            artifact: boolean}} Decision
 * @typedef {{name: string, power: number, envelope_nam: number, phase_deg: number, phase_sd_deg: number,
 *            moment_nam: number[]}} Region
 * @typedef {Record<string, any>} Message
 */

export class Client {
  /** Whether the WebSocket is open. */
  connected = false;
  /** @type {string | null} The role that the secret grants, or null without a valid one. */
  role = null;
  /** Why there is no connection, as a sentence; empty while there is one, and during the first attempt. */
  problem = "";

  #options;
  /** @type {WebSocket | null} */
  #socket = null;
  /** @type {Map<string, {message: Message, arrivedAt: number}>} */
  #newest = new Map();
  /** @type {Map<number, (reply: Message) => void>} */
  #pendingReplies = new Map();
  #lastCommandId = 0;
  #clockOffset = 0;
  #closed = false;
  #mayProbe = true;

  /**
   * @param {object} [options]
   * @param {string} [options.url] The server, such as http://127.0.0.1:8556. By default, that of the page.
   * @param {string[]} [options.topics]
   * @param {string | (() => string)} [options.secret] For commands. By default, `#secret=...` of the page's address.
   * @param {(message: Message) => void} [options.onMessage] Called with every message, however late it is.
   * @param {() => void} [options.onOpen]
   * @param {() => void} [options.onClose] Called when the connection is lost, and when a new attempt fails.
   */
  constructor({
    url = globalThis.location?.href ?? "http://127.0.0.1:8556",
    topics = ["sources", "feedback", "decision"],
    secret = () => new URLSearchParams(globalThis.location?.hash.slice(1)).get("secret") ?? "",
    onMessage = () => {},
    onOpen = () => {},
    onClose = () => {},
  } = {}) {
    this.#options = { url, topics, secret, onMessage, onOpen, onClose };
    // A page's content security policy may allow the WebSocket, but no other request to its server.
    globalThis.document?.addEventListener("securitypolicyviolation", ({ blockedURI }) => {
      if (blockedURI.includes(new URL(url).host)) this.#mayProbe = false;
    });
    this.#connect();
  }

  /**
   * The newest message of a topic, or null if there is none from the last `maxAge` seconds.
   * @param {string} topic
   * @returns {Message | null}
   */
  latest(topic, maxAge = 0.5) {
    const newest = this.#newest.get(topic);
    return newest && performance.now() / 1000 - newest.arrivedAt <= maxAge ? newest.message : null;
  }

  get sources() {
    return /** @type {Sources | null} */ (this.latest("sources"));
  }

  get feedback() {
    return /** @type {Feedback | null} */ (this.latest("feedback"));
  }

  get decision() {
    return /** @type {Decision | null} */ (this.latest("decision"));
  }

  /**
   * The source with this `id` in the newest update, whatever its rank, or null once it has gone.
   * @param {number} id
   */
  source(id) {
    return this.sources?.sources.find((source) => source.id === id) ?? null;
  }

  /**
   * The newest values of a followed region, or null. Needs the topic `regions`.
   * @param {string} name
   * @returns {Region | null}
   */
  region(name) {
    return this.latest("regions")?.regions.find((/** @type {Region} */ region) => region.name === name) ?? null;
  }

  /**
   * Say that the person is asked, from now on, to do what `label` names.
   * @param {string} label
   */
  cue(label, seconds = 4) {
    return this.send("cue", { label, seconds });
  }

  /**
   * Send a command. The promise gives the reply, or fails with a sentence that says why not.
   * @param {string} command
   * @returns {Promise<Message>}
   */
  send(command, fields = {}) {
    return new Promise((resolve, reject) => {
      const id = ++this.#lastCommandId;
      if (!this.notify(command, { ...fields, id })) throw new Error("The service is not connected.");
      const timer = setTimeout(
        () => this.#pendingReplies.get(id)?.({ error: "The service did not answer." }),
        REPLY_TIMEOUT_MS,
      );
      this.#pendingReplies.set(id, (reply) => {
        clearTimeout(timer);
        this.#pendingReplies.delete(id);
        if (reply.ok) resolve(reply);
        else reject(new Error(reply.error));
      });
    });
  }

  /**
   * Send a command that needs no reply. Gives false if there is no connection.
   * @param {string} command
   */
  notify(command, fields = {}) {
    if (this.connected) this.#socket?.send(JSON.stringify({ ...fields, command, secret: this.#secret() }));
    return this.connected;
  }

  close() {
    this.#closed = true;
    this.#disconnect();
  }

  #secret() {
    const { secret } = this.#options;
    return typeof secret === "function" ? secret() : secret;
  }

  /**
   * Firefox holds back a WebSocket for longer after each one that failed, up to a minute. So plain requests, which
   * it does not hold back, find out when the server is there again.
   */
  async #reconnect() {
    if (this.#closed) return;
    const { host } = new URL(this.#options.url);
    try {
      const signal = AbortSignal.timeout(PROBE_TIMEOUT_MS);
      if (this.#mayProbe) await fetch(`http://${host}/ready`, { mode: "no-cors", cache: "no-store", signal });
    } catch {
      this.#retry(`Nothing answers at ${host}. Start the service with --view.`);
      return;
    }
    this.#connect(this.#mayProbe);
  }

  /** @param {string} problem */
  #retry(problem) {
    if (this.#closed) return;
    this.problem = problem;
    setTimeout(() => this.#reconnect(), RETRY_MS);
    this.#options.onClose();
  }

  #connect(serverAnswers = false) {
    if (this.#closed) return;
    const { url, topics } = this.#options;
    const query = new URLSearchParams({ topics: topics.join(","), secret: this.#secret(), stamped: "1" });
    const socket = new WebSocket(`ws://${new URL(url).host}/ws?${query}`);
    this.#socket = socket;
    socket.onmessage = ({ data }) => this.#receive(JSON.parse(data));
    // Node reports a failed attempt as an error alone.
    socket.onclose = socket.onerror = () => {
      const wasRefused = serverAnswers && !this.connected;
      const origin = globalThis.location?.origin;
      const remedy = origin ? `Start it with --allow-origin ${origin}, and check the topics.` : "Check the topics.";
      this.#disconnect();
      this.#retry(wasRefused ? `The service refuses this client. ${remedy}` : "The service is not connected.");
    };
  }

  #disconnect() {
    if (this.#socket) Object.assign(this.#socket, { onmessage: null, onclose: null, onerror: () => {} }).close();
    this.#socket = null;
    this.connected = false;
    this.role = null;
    this.#newest.clear();
    for (const settle of this.#pendingReplies.values()) settle({ error: "The connection to the service was lost." });
  }

  /** @param {Message} message */
  #receive(message) {
    // A message may have waited while this program was frozen. The server's stamp shows for how long, once the
    // difference between the two clocks, as through a tunnel, is taken off.
    const delay = Date.now() / 1000 - message.relayed;
    this.#clockOffset = message.topic === "hello" ? delay : Math.min(this.#clockOffset, Math.max(delay, 0));
    if (message.topic === "hello") {
      this.connected = true;
      this.problem = "";
      this.role = message.role;
      this.#options.onOpen();
    } else if (message.topic === "reply") {
      this.#pendingReplies.get(message.id)?.(message);
    } else {
      const age = Math.max(delay - this.#clockOffset, 0);
      this.#newest.set(message.topic, { message, arrivedAt: performance.now() / 1000 - age });
      this.#options.onMessage(message);
    }
  }
}
