// The cap check: whether the electrodes are good enough to start, and what to do if they are not.

const MAX_BAD_FRACTION = 0.2; // of the electrodes; chosen, not fitted
const MAX_NAMES = 6; // bad electrodes that are named in the text

/**
 * @param {object | null} status The service's `status` message, or null if there is no fresh one.
 * @returns {{ready: boolean, text: string}}
 */
export function capVerdict(status) {
  const notReady = (text) => ({ ready: false, text });
  if (!status) return notReady("Waiting for the service to start.");
  if (status.state === "waiting") return notReady("Waiting for the amplifier. Switch it on and start its LSL stream.");
  if (status.state === "stalled")
    return notReady("The EEG has stopped. Check the amplifier's battery, link and program.");
  if (status.state !== "running") return notReady("The EEG is arriving. Sit still for a moment.");

  const nElectrodes = status.electrodes.length;
  const bad = status.electrodes.filter(({ state }) => state !== "good").map(({ name }) => name);
  if (!bad.length) return { ready: true, text: `All ${nElectrodes} electrodes are good.` };
  const nUnnamed = bad.length - MAX_NAMES;
  const names = bad.slice(0, MAX_NAMES).join(", ") + (nUnnamed > 0 ? ` and ${nUnnamed} more` : "");
  if (bad.length > MAX_BAD_FRACTION * nElectrodes) {
    return notReady(`${bad.length} of ${nElectrodes} electrodes are bad. Part the hair and add gel at ${names}.`);
  }
  return { ready: true, text: `You can go on without ${names}, but mending the contact first is better.` };
}
