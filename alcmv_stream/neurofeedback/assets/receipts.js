// The trainee's page's own account of what it delivered, for the visit's record.

const INTERVAL = 0.25; // seconds between receipts
const LONGEST = 0.5; // seconds; what was delivered lasts no longer than this

export class Receipts {
  #client;
  #sums = { seen: 0, heard: 0, rewarded: 0, chimes: 0 };
  #state = { block: 0 };
  #since = 0;
  #sent = -Infinity;

  /** `about` gives the fields that describe the page. */
  constructor(client, about) {
    this.#client = client;
    this.about = about;
  }

  /** From now on this is delivered: `seen`, `heard` and `rewarded` say what, and `block` in which block. */
  deliver(state) {
    const now = performance.now() / 1000;
    const seconds = Math.min(now - this.#since, LONGEST);
    for (const name of ["seen", "heard", "rewarded"]) if (this.#state[name]) this.#sums[name] += seconds;
    if (state.block !== this.#state.block) this.#send(null);
    [this.#state, this.#since] = [state, now];
  }

  chimed() {
    this.#sums.chimes++;
  }

  /** `drawn` is the time of an update that has just been drawn. Such a receipt goes first, for it tells the delay. */
  offer(drawn = null) {
    if (performance.now() / 1000 - this.#sent >= INTERVAL * (drawn === null ? 1.5 : 1)) this.#send(drawn);
  }

  #send(drawn) {
    this.#client.notify("receipt", { ...this.about(), ...this.#sums, block: this.#state.block, drawn });
    this.#sums = { seen: 0, heard: 0, rewarded: 0, chimes: 0 };
    this.#sent = performance.now() / 1000;
  }
}
