// Reports what the trainee's page really delivered, for the visit's record.

const INTERVAL = 0.25; // seconds between receipts
const MAX_STATE_SECONDS = 0.5; // a picture or a tone ends by itself within this, even if the page freezes

const nowSeconds = () => performance.now() / 1000;
const emptyTotals = () => ({ seen: 0, heard: 0, rewarded: 0, chimes: 0 });

export class Receipts {
  #client;
  #describePage;
  #totals = emptyTotals();
  #state = { block: 0 };
  #stateSince = 0;
  #lastSent = -Infinity;

  /** `describePage` returns the fields of a receipt that say how the page is set up. */
  constructor(client, describePage) {
    this.#client = client;
    this.#describePage = describePage;
  }

  /** Note what is delivered from now on: whether it is `seen`, `heard` and `rewarded`, and in which `block`. */
  setState(state) {
    const now = nowSeconds();
    const seconds = Math.min(now - this.#stateSince, MAX_STATE_SECONDS);
    for (const name of ["seen", "heard", "rewarded"]) {
      if (this.#state[name]) this.#totals[name] += seconds;
    }
    if (state.block !== this.#state.block) this.#send(null);
    this.#state = state;
    this.#stateSince = now;
  }

  countChime() {
    this.#totals.chimes++;
  }

  /** `drawn` is the time of an update that has just been drawn. Such a receipt is due sooner, as it shows the delay. */
  sendIfDue(drawn = null) {
    const interval = drawn === null ? 1.5 * INTERVAL : INTERVAL;
    if (nowSeconds() - this.#lastSent >= interval) this.#send(drawn);
  }

  #send(drawn) {
    this.#client.notify("receipt", { ...this.#describePage(), ...this.#totals, block: this.#state.block, drawn });
    this.#totals = emptyTotals();
    this.#lastSent = nowSeconds();
  }
}
