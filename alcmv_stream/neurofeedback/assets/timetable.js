// Where the visit is, in words and as a strip of its periods.

import { byId, element, percent, setText } from "./dom.js";

/** Minutes and seconds, rounded up as a countdown is. */
export function formatDuration(seconds) {
  const whole = Math.ceil(seconds);
  return `${Math.floor(whole / 60)}:${String(whole % 60).padStart(2, "0")}`;
}

const periodName = ({ phase, number }) =>
  ({ baseline: "Baseline", block: `Block ${number}`, rest: "Rest", closing: "Closing baseline" })[phase];

const total = (periods, field) => periods.reduce((sum, period) => sum + period[field], 0);

/** The share of these periods' time that was rewarded, as text. */
export function rewardedShare(periods) {
  const elapsed = total(periods, "elapsed");
  return elapsed ? percent(total(periods, "rewarded") / elapsed) : "–";
}

export function drawPeriods({ periods, index }) {
  const strip = byId("periods");
  if (strip.children.length !== periods.length) {
    strip.replaceChildren(...periods.map(() => element("li", "", element("i"), element("span"))));
  }
  periods.forEach((period, i) => {
    const item = strip.children[i];
    const finishedBlock = period.phase === "block" && period.elapsed && i < index;
    const reward = finishedBlock ? ` · ${rewardedShare([period])}` : "";
    const shortName = { rest: "", closing: "Closing" }[period.phase] ?? periodName(period);
    item.className = period.phase;
    item.classList.toggle("past", i < index);
    item.classList.toggle("current", i === index);
    item.style.flexGrow = period.planned;
    item.title = `${periodName(period)}, ${formatDuration(period.planned)}${reward}`;
    item.firstChild.style.transform = `scaleX(${Math.min(period.elapsed / period.planned, 1)})`;
    setText(item.lastChild, shortName + reward);
  });
}

/** A title, and what the practitioner should do now. `cap` is the result of `capVerdict`. */
export function guidance(progress, cap, reports) {
  const eyes = `Eyes ${progress.eyes}`;
  switch (progress.phase) {
    case "check": {
      if (!cap.ready) return ["Check the cap", cap.text];
      const minutes = Math.max(Math.round(total(progress.periods, "planned") / 60), 1);
      const next = progress.screen.ready
        ? `Start when you are both ready. The visit takes ${minutes} min.`
        : "Next, set up the trainee's screen.";
      return ["Check the cap", `${cap.text} ${next}`];
    }
    case "baseline":
      if (!progress.left) return ["Baseline", "Too much of it was spoilt, so it goes on a little longer."];
      return ["Baseline", `${eyes}, sitting still. There is no reward yet.`];
    case "block":
      return [`Block ${progress.block} of ${progress.blocks}`, `${eyes}. ${progress.instruction}`];
    case "rest":
      return ["Rest", `The trainee may move and talk. Block ${progress.block + 1} follows by itself.`];
    case "closing":
      return ["Closing baseline", `${eyes}, sitting still, without feedback.`];
    case "pause": {
      const name = periodName(progress.periods[progress.index]).toLowerCase();
      return [`Paused: ${name}`, progress.paused_by ?? "There is no feedback, and the countdown stands still."];
    }
    default:
      if (!reports) return ["The visit is over", "Writing the reports."];
      return [
        "The visit is over",
        `Note the trainee's strategy below, then finish. The record is in ${reports.folder}`,
      ];
  }
}
