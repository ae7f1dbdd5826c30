// Prints what the client holds, 20 times a second, and sends two cues on each connection.
import { readFileSync } from "node:fs";
import { homedir } from "node:os";
import { Client } from "./client.mjs";

const port = process.argv[2];
function secret() {
  try {
    return JSON.parse(readFileSync(`${homedir()}/.alcmv-stream/control-${port}.json`, "utf8")).secret;
  } catch {
    return "";
  }
}
const topics = ["sources", "feedback", "decision", "regions", "trigger", "connectivity"];
const client = new Client({ url: `http://127.0.0.1:${port}`, secret, topics });
let cued = false;
setInterval(() => {
  const { sources, feedback, decision } = client;
  const top = sources?.sources[0];
  if (top && !cued) {
    for (const seconds of [1.5, -1]) {
      client.cue('javascript "é"\\', seconds).then(
        ({ t }) => console.log(`reply|${t}`),
        ({ message }) => console.log(`refusal|${message}`),
      );
    }
  }
  cued = client.connected && (cued || Boolean(top));
  if (top) console.log(`sources|${sources.t}|${top.region}|${top.mni_mm[0]}|${top.score}|${sources.warm}|${top.id}|${top.partner}`);
  const [regions, trigger, pairs] = ["regions", "trigger", "connectivity"].map((topic) => client.latest(topic));
  if (regions) console.log(`regions|${regions.t}|${regions.regions[1].envelope_nam}|${regions.regions[1].phase_deg}`);
  if (trigger) console.log(`trigger|${trigger.t}|${trigger.region}|${trigger.phase_deg}`);
  if (pairs) console.log(`connectivity|${pairs.t}|${pairs.coupling[2]}`);
  if (feedback) console.log(`feedback|${feedback.t}|${feedback.value}|${feedback.reward}`);
  if (decision) console.log(`decision|${decision.t}|${decision.label}|${decision.probabilities.left}|${decision.sure}`);
  if (!sources && !feedback && !decision) console.log(`nothing|${client.connected}`);
}, 50);
