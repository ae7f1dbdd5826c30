// Where the visit is, in words and as a strip of its periods.

import { byId, element, percent, setText } from "./dom.js";

export const clock = (seconds) => `${Math.floor(Math.ceil(seconds) / 60)}:${`${Math.ceil(seconds) % 60}`.padStart(2, "0")}`;

const nameOf = ({ phase, number }) =>
  ({ baseline: "Baseline", block: `Block ${number}`, rest: "Rest", closing: "Closing baseline" })[phase];

/** The share of these periods' time that was rewarded. */
export function rewardIn(periods) {
  const sum = (field) => periods.reduce((total, period) => total + period[field], 0);
  return sum("elapsed") ? percent(sum("rewarded") / sum("elapsed")) : "–";
}

export function drawPeriods({ periods, index }) {
  const strip = byId("periods");
  if (strip.children.length !== periods.length) {
    strip.replaceChildren(...periods.map(() => element("li", "", element("i"), element("span"))));
  }
  periods.forEach((period, i) => {
    const item = strip.children[i];
    const reward = period.phase === "block" && period.elapsed && i < index ? ` · ${rewardIn([period])}` : "";
    item.className = `${period.phase} ${i < index ? "past" : i === index ? "current" : ""}`;
    item.style.flexGrow = period.planned;
    item.title = `${nameOf(period)}, ${clock(period.planned)}${reward}`;
    item.firstChild.style.transform = `scaleX(${Math.min(period.elapsed / period.planned, 1)})`;
    setText(item.lastChild, period.phase === "rest" ? "" : nameOf(period).split(" b")[0] + reward);
  });
}

/** A title, and what to do now. `cap` is the cap's verdict. */
export function guidance(desk, cap, reports) {
  const period = desk.periods[desk.index];
  const eyes = `Eyes ${desk.eyes}`;
  switch (desk.phase) {
    case "check": {
      const length = Math.max(Math.round(desk.periods.reduce((total, { planned }) => total + planned, 0) / 60), 1);
      const next = desk.screen.ready ? `Start when you are both ready. The visit takes ${length} min.` : "Next, set up the trainee's screen.";
      return ["Check the cap", cap.ready ? `${cap.text} ${next}` : cap.text];
    }
    case "baseline":
      return ["Baseline", desk.left ? `${eyes}, sitting still. There is no reward yet.` : "Too much of it was spoilt, so it goes on a little longer."];
    case "block":
      return [`Block ${desk.block} of ${desk.blocks}`, `${eyes}. ${desk.instruction}`];
    case "rest":
      return ["Rest", `The trainee may move and talk. Block ${desk.block + 1} follows by itself.`];
    case "closing":
      return ["Closing baseline", `${eyes}, sitting still, without feedback.`];
    case "pause":
      return [`Paused: ${nameOf(period).toLowerCase()}`, desk.paused_by ?? "There is no feedback, and the countdown stands still."];
    default:
      if (!reports) return ["The visit is over", "Writing the reports."];
      return ["The visit is over", `Note the trainee's strategy below, then finish. The record is in ${reports.folder}`];
  }
}
